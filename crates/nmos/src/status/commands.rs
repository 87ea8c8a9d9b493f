//! The methods that a controller can call on the device's objects (MS-05-02).

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::classes::{self, Property};
use super::datatypes::{self, Field};
use super::device::{Device, ROOT};

const OK: u16 = 200;
pub(super) const BAD_COMMAND_FORMAT: u16 = 400;
const BAD_OID: u16 = 404;
const READ_ONLY: u16 = 405;
const INVALID_REQUEST: u16 = 406;
pub(super) const BUFFER_OVERFLOW: u16 = 413;
const INDEX_OUT_OF_BOUNDS: u16 = 414;
const PARAMETER_ERROR: u16 = 417;
const METHOD_NOT_IMPLEMENTED: u16 = 501;
const PROPERTY_NOT_IMPLEMENTED: u16 = 502;

const MAX_TEXT_BYTES: usize = 1024;

/// The status and the message of a command that has failed.
pub(super) struct Failure(u16, String);

impl Failure {
    pub(super) fn new(status: u16, message: impl Into<String>) -> Self {
        Self(status, message.into())
    }
}

impl From<Failure> for Value {
    fn from(Failure(status, message): Failure) -> Self {
        json!({ "status": status, "errorMessage": message })
    }
}

/// The value that a method returns, if it has one.
type Outcome = Result<Option<Value>, Failure>;

fn argument<T: DeserializeOwned>(arguments: &Value, name: &str) -> Result<T, Failure> {
    T::deserialize(&arguments[name]).map_err(|error| Failure(PARAMETER_ERROR, format!("`{name}`: {error}")))
}

impl Device {
    /// Runs one command, and returns its result.
    pub(super) fn run(&mut self, command: &Value) -> Value {
        match self.call(command) {
            Ok(Some(value)) => json!({ "status": OK, "value": value }),
            Ok(None) => json!({ "status": OK }),
            Err(failure) => failure.into(),
        }
    }

    fn call(&mut self, command: &Value) -> Outcome {
        let (oid, arguments) = (command["oid"].as_u64().unwrap_or(0), &command["arguments"]);
        if !command["oid"].is_number() || !command["methodId"].is_object() {
            return Err(Failure::new(BAD_COMMAND_FORMAT, "a command needs an `oid` and a `methodId`"));
        }
        let class = self.objects.get(&oid).ok_or(Failure::new(BAD_OID, "no object has this oid"))?.class;
        let no_method = || Failure::new(METHOD_NOT_IMPLEMENTED, "this object has no such method");
        let (method, parameters) = classes::method(class, &command["methodId"]).ok_or_else(no_method)?;
        if let Some(missing) = Field::list(parameters).find(|it| arguments.get(it.name).is_none()) {
            return Err(Failure(PARAMETER_ERROR, format!("{method} needs the argument `{}`", missing.name)));
        }
        let unknown = |what: &str| Failure(PARAMETER_ERROR, format!("there is no such {what}"));
        match method {
            _ if command["methodId"]["level"] == 1 => {
                let id = &arguments["id"];
                let property = classes::properties(class)
                    .find(|it| ["level", "index"].iter().all(|key| it.id[key] == id[key]));
                let property = property
                    .ok_or(Failure::new(PROPERTY_NOT_IMPLEMENTED, "this object has no such property"))?;
                self.access(oid, method, &property, arguments)
            }
            _ if oid == ROOT => self.find_members(method, arguments),
            "GetControlClass" => {
                let (id, inherits) =
                    (argument::<Vec<u64>>(arguments, "classId")?, argument(arguments, "includeInherited")?);
                classes::descriptor_of(&id, inherits).ok_or_else(|| unknown("class")).map(Some)
            }
            "GetDatatype" => {
                let mut all = datatypes::descriptors(argument(arguments, "includeInherited")?);
                all.find(|it| it["name"] == arguments["name"]).ok_or_else(|| unknown("datatype")).map(Some)
            }
            "ResetCountersAndMessages" => {
                self.monitor(oid).ok_or_else(no_method)?.reset();
                self.show_monitor(oid);
                Ok(None)
            }
            _ => {
                Ok(Some(self.monitor(oid).ok_or_else(no_method)?.counters(method == "GetLatePacketCounters")))
            }
        }
    }

    /// Runs one of the methods that every object has.
    fn access(&mut self, oid: u64, method: &str, property: &Property, arguments: &Value) -> Outcome {
        let (name, value) = (property.field.name, &self.objects[&oid].properties[property.field.name]);
        match method {
            "Get" => Ok(Some(value.clone())),
            _ if method != "Set" && !property.field.is_sequence => {
                Err(Failure(INVALID_REQUEST, format!("`{name}` is not a sequence")))
            }
            "GetSequenceLength" => Ok(Some(value.as_array().map(Vec::len).into())),
            "GetSequenceItem" => match value.get(argument::<usize>(arguments, "index")?) {
                Some(item) => Ok(Some(item.clone())),
                None => Err(Failure(INDEX_OUT_OF_BOUNDS, format!("`{name}` has no item with this index"))),
            },
            // No sequence can be written.
            _ if !property.is_writable => Err(Failure(READ_ONLY, format!("`{name}` can only be read"))),
            _ => self.write(oid, name, arguments).map(|()| None),
        }
    }

    fn write(&mut self, oid: u64, name: &str, arguments: &Value) -> Result<(), Failure> {
        match (name, self.monitor(oid)) {
            ("enabled", _) if argument(arguments, "value")? => {}
            ("enabled", _) => return Err(Failure::new(INVALID_REQUEST, "a monitor cannot be disabled")),
            ("statusReportingDelay", Some(monitor)) => monitor.delay_seconds = argument(arguments, "value")?,
            ("autoResetCountersAndMessages", Some(monitor)) => {
                monitor.resets_itself = argument(arguments, "value")?
            }
            _ => {
                let text: Option<String> = argument(arguments, "value")?;
                if text.as_ref().is_some_and(|text| text.len() > MAX_TEXT_BYTES) {
                    return Err(Failure(
                        PARAMETER_ERROR,
                        format!("`{name}` may have at most {MAX_TEXT_BYTES} bytes"),
                    ));
                }
                self.set(oid, name, text.into());
                self.list_members();
            }
        }
        self.show_monitor(oid);
        Ok(())
    }

    /// The root is the only block, so `recurse` changes nothing.
    fn find_members(&self, method: &str, arguments: &Value) -> Outcome {
        let members = self.objects[&ROOT].properties["members"].as_array().into_iter().flatten();
        let chosen = |is_chosen: &dyn Fn(&Value) -> bool| {
            Value::from_iter(members.clone().filter(|it| is_chosen(it)).cloned())
        };
        let empty = |name: &str| Err(Failure(PARAMETER_ERROR, format!("`{name}` must not be empty")));
        Ok(Some(match method {
            "FindMembersByPath" => match &argument::<Vec<String>>(arguments, "path")?[..] {
                [] => return empty("path"),
                path => chosen(&|member| path.len() == 1 && member["role"] == path[0]),
            },
            "FindMembersByRole" => {
                let (keeps_case, is_whole) =
                    (argument(arguments, "caseSensitive")?, argument(arguments, "matchWholeString")?);
                let folded = |text: &str| if keeps_case { text.to_owned() } else { text.to_lowercase() };
                let wanted = folded(&argument::<String>(arguments, "role")?);
                if wanted.is_empty() {
                    return empty("role");
                }
                chosen(&|member| {
                    let role = folded(member["role"].as_str().unwrap_or_default());
                    if is_whole { role == wanted } else { role.contains(&wanted) }
                })
            }
            "FindMembersByClassId" => {
                let (id, has_derived) = (
                    argument::<Vec<u64>>(arguments, "classId")?,
                    argument::<bool>(arguments, "includeDerived")?,
                );
                if id.is_empty() {
                    return empty("classId");
                }
                let fits = |own: Vec<u64>| own == id || has_derived && own.starts_with(&id);
                chosen(&|member| Vec::deserialize(&member["classId"]).is_ok_and(fits))
            }
            _ => chosen(&|_| true),
        }))
    }
}

//! Builds an OpenAPI 3.1 description, with schemas that are derived from the types of the requests and replies.

use axum::http::Method;
use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use crate::error::ErrorBody;

const JSON: &str = "application/json";

pub(super) struct Description {
    paths: Value,
    requests: SchemaGenerator,
    replies: SchemaGenerator,
}

impl Description {
    pub(super) fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into())
            .with_transform(RecursiveTransform(tidy));
        Self {
            paths: json!({}),
            requests: settings.clone().for_deserialize().into_generator(),
            replies: settings.for_serialize().into_generator(),
        }
    }

    /// Adds an operation, with what follows from its method and its path.
    pub(super) fn operation(&mut self, method: &Method, path: &str) -> Operation<'_> {
        let keys = &mut self.paths[path][method.as_str().to_lowercase()];
        *keys = json!({ "parameters": [] });
        let mut operation = Operation { keys, requests: &mut self.requests, replies: &mut self.replies };
        operation.refuses("default", "The request has been refused for another reason.");
        if path.contains("{name}") {
            operation.parameter("path", "name", "The stream's name.", json!({ "type": "string" }));
            operation.refuses(400, "The request is invalid.");
            if method != Method::PUT {
                operation.refuses(404, "There is no stream of this name.");
            }
        }
        if !method.is_safe() {
            operation.needs_token();
        }
        operation
    }

    pub(super) fn into_document(mut self) -> Value {
        // A stream's table is given back as it was written, so its schema for requests holds for replies too.
        let mut schemas = self.replies.take_definitions(true);
        schemas.extend(self.requests.take_definitions(true));
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "xsgate",
                "version": env!("CARGO_PKG_VERSION"),
                "description": "The API of a JPEG XS gateway. A later version may add keys, alarms and kinds of event.",
            },
            "paths": self.paths,
            "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
        })
    }
}

/// Removes what only a reader of the Rust source has a use for, and lets an optional word be null.
fn tidy(schema: &mut Schema) {
    if schema.get("default") == Some(&Value::Null) {
        schema.remove("default");
    }
    let is_optional = schema.get("type") == Some(&json!(["string", "null"]));
    if let Some(Value::Array(words)) = schema.get_mut("enum").filter(|_| is_optional) {
        words.push(Value::Null);
    }
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = without_links(text).replace('\n', " ");
    }
}

/// Keeps only the words of each link in a doc comment, which is `[words]` or `[words](target)`.
fn without_links(text: &str) -> String {
    let without_target = |rest: &str| Some(rest.strip_prefix('(')?.split_once(')')?.1.to_owned());
    let parts = text.split(']').map(|part| without_target(part).unwrap_or_else(|| part.to_owned()));
    String::from_iter(parts).replace('[', "")
}

/// The description of one method of one path.
pub(super) struct Operation<'a> {
    keys: &'a mut Value,
    requests: &'a mut SchemaGenerator,
    replies: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    pub(super) fn named(&mut self, id: &str, summary: &str) -> &mut Self {
        (self.keys["operationId"], self.keys["summary"]) = (id.into(), summary.into());
        self
    }

    pub(super) fn needs_token(&mut self) -> &mut Self {
        // The empty requirement is for a gateway that has no token.
        self.keys["security"] = json!([{ "token": [] }, {}]);
        self.refuses(401, "The gateway has a token, and the request's is absent or wrong.")
            .refuses(403, "The gateway has no token, and the request may be from another site's page.")
            .refuses(429, "Too many requests are waiting for their turn.")
    }

    fn parameter(&mut self, place: &str, name: &str, meaning: &str, schema: Value) -> &mut Self {
        let parameter = json!({ "in": place, "name": name, "description": meaning, "required": place == "path", "schema": schema });
        if let Value::Array(parameters) = &mut self.keys["parameters"] {
            parameters.push(parameter);
        }
        self
    }

    pub(super) fn header(&mut self, name: &str, meaning: &str) -> &mut Self {
        self.parameter("header", name, meaning, json!({ "type": "string" }))
    }

    /// Each field of `T` is an optional parameter of the query.
    pub(super) fn query<T: JsonSchema>(&mut self) -> &mut Self {
        let fields = T::json_schema(self.requests).to_value();
        for (name, schema) in fields["properties"].as_object().into_iter().flatten() {
            self.parameter("query", name, schema["description"].as_str().unwrap_or_default(), schema.clone());
        }
        self.refuses(400, "The request is invalid.")
    }

    pub(super) fn body<T: JsonSchema>(&mut self) -> &mut Self {
        let schema = self.requests.subschema_for::<T>();
        self.keys["requestBody"] = json!({ "required": true, "content": { JSON: { "schema": schema } } });
        self
    }

    fn reply(&mut self, status: impl ToString, meaning: &str, content: Value) -> &mut Self {
        self.keys["responses"][status.to_string()] = json!({ "description": meaning, "content": content });
        self
    }

    pub(super) fn replies<T: JsonSchema>(&mut self, status: impl ToString, meaning: &str) -> &mut Self {
        let schema = self.replies.subschema_for::<T>();
        self.reply(status, meaning, json!({ JSON: { "schema": schema } }))
    }

    pub(super) fn replies_as(&mut self, status: u16, meaning: &str, media_type: &str) -> &mut Self {
        self.reply(status, meaning, json!({ media_type: {} }))
    }

    pub(super) fn replies_empty(&mut self, status: u16, meaning: &str) -> &mut Self {
        self.reply(status, meaning, json!({}))
    }

    pub(super) fn reply_header(&mut self, status: u16, name: &str, meaning: &str) -> &mut Self {
        self.keys["responses"][status.to_string()]["headers"][name] =
            json!({ "description": meaning, "schema": { "type": "string" } });
        self
    }

    pub(super) fn refuses(&mut self, status: impl ToString, reason: &str) -> &mut Self {
        self.replies::<ErrorBody>(status, reason)
    }
}

//! The API's OpenAPI description, which independent validators hold the replies to.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::common::{self, Ran, Scratch};
use crate::gateway::http::Http;
use crate::gateway::*;
use crate::protection::keygen;

const DOCUMENT: &str = "/api/v1/openapi.json";
const JSON: &str = "application/json";
const VALIDATOR: &str = "
import json, sys, jsonschema, openapi_spec_validator
document, cases = json.load(open(sys.argv[1]))
openapi_spec_validator.validate(document)
# Clients must allow for new keys, but here each key must be described.
for schema in document['components']['schemas'].values():
    if 'properties' in schema:
        schema['additionalProperties'] = False
for schema, value in cases:
    for error in jsonschema.Draft202012Validator({**schema, 'components': document['components']}).iter_errors(value):
        error = jsonschema.exceptions.best_match([error])
        sys.exit(f'{error.json_path}: {error.message[:500]}')
";

/// Checks each pair of a schema and a value. None if the test must be skipped.
fn validate(document: &Value, cases: &[(Value, Value)]) -> Option<Ran> {
    let scratch = Scratch::new();
    let file = scratch.write("cases.json", json!([document, cases]).to_string());
    Some(common::run(common::python()?.args(["-c", VALIDATOR]).arg(file)))
}

fn named(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

/// For the tests whose reports have parts that only a peer can fill.
#[track_caller]
pub(crate) fn assert_report_is_described(report: &Value) {
    let scratch = Scratch::new();
    let (_gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    validate(&http.get(DOCUMENT).json(), &[(named("Report"), report.clone())]).map(Ran::ok);
}

/// Sends requests, and keeps their JSON with the schemas that the description gives for it.
struct Client {
    document: Value,
    cases: Vec<(Value, Value)>,
    succeeded: BTreeSet<String>,
}

impl Client {
    /// `request` is a method and a path, such as `GET /healthz`.
    #[track_caller]
    fn ask(&mut self, http: &Http, request: &str, body: &Value, status: u16) {
        let (method, target) = request.split_once(' ').unwrap();
        let reply = http.send(method, target, &body.to_string()).is(status, "");
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let parts = path.split('/').enumerate().map(|(index, part)| if index == 4 { "{name}" } else { part });
        let operation = &self.document["paths"][Vec::from_iter(parts).join("/")][method.to_lowercase()];
        let described = &operation["responses"][status.to_string()];
        assert!(described.is_object(), "{request} answers {status}, which is not described");
        for name in described["headers"].as_object().into_iter().flat_map(|headers| headers.keys()) {
            assert!(reply.header(name).is_some(), "{request} lacks {name}");
        }
        match reply.header("content-type").map(|it| it.split(';').next().unwrap()) {
            Some(JSON) => self.cases.push((described["content"][JSON]["schema"].clone(), reply.json())),
            Some(other) => assert!(described["content"][other].is_object(), "{request} answers {other}"),
            None => assert_eq!(described["content"], json!({})),
        }
        if status < 300 {
            self.succeeded.insert(operation["operationId"].to_string());
            if !body.is_null() {
                self.cases.push((operation["requestBody"]["content"][JSON]["schema"].clone(), body.clone()));
            }
            for (name, _) in query.split('&').filter_map(|pair| pair.split_once('=')) {
                assert!(
                    operation["parameters"].as_array().unwrap().iter().any(|it| it["name"] == name),
                    "{name}"
                );
            }
        }
    }
}

fn full_table() -> Value {
    let mut full = table(FLOW_IN, "239.2.0.2:5004", "codestream");
    let keys = json!({
        "backup": [{ "port": "in", "address": OTHER_IN, "vlan": 7, "rtcp": false }],
        "output": [{ "port": "out", "address": "239.2.0.2:5004", "fec": { "format": "2022-1", "rows": 5 }, "rist": true,
            "srtp_key_file": "key", "mac": "02:00:00:00:00:01", "dscp": "46" }],
        "pacing": "wide", "delay": "20ms", "rate": 50, "max_rate": "1Gb/s", "revert_after": "30s", "essence": "video",
        "payload_size": 1000, "timestamps": "keep", "nmos": { "send": true }, "group": null, "numbering": null,
    });
    full.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    full
}

#[test]
fn every_operation_answers_as_it_is_described() {
    let scratch = Scratch::new();
    scratch.write("token", "sesame");
    keygen(&scratch, "key", "128");
    let quiet = stream("quiet", &[("in", "239.7.7.7:5004")], &[("out", "239.7.7.8:5004")], "mode = 'slice'");
    let config = looping(&scratch, "control.token_file = 'token'\n")
        + &with_keys(&quiet, "239.7.7.8:5004", "srtp_key_file = 'key'");
    let (mut gateway, stranger) = Gateway::serving(&scratch, &config);
    let http = stranger.with("Authorization: Bearer sesame");
    let mut client =
        Client { document: http.get(DOCUMENT).json(), cases: Vec::new(), succeeded: BTreeSet::new() };
    let (none, auto) = (Value::Null, json!({ "use": "auto" }));
    gateway.wait_until("it has a thumbnail", |_| http.get("/api/v1/streams/cam/thumbnail").status() == 200);
    gateway.wait_until("it has an SDP", |_| http.get("/api/v1/streams/cam/sdp").status() == 200);
    client.ask(&http, "GET /api/v1/streams/cam/thumbnail", &none, 200);
    client.ask(&http, "PUT /api/v1/streams/full", &full_table(), 201);
    gateway.wait_until("it is paced", |_| {
        http.stream("full")["schedule"].is_object() && http.stream("quiet")["alarms"] != json!([])
    });
    for (request, body, status) in [
        ("GET /healthz", &none, 200),
        ("GET /metrics", &none, 200),
        ("GET /api/v1/openapi.json", &none, 200),
        ("GET /api/v1/status", &none, 200),
        ("GET /api/v1/gateway", &none, 200),
        ("GET /api/v1/events?since=0&limit=50&stream=full", &none, 200),
        ("GET /api/v1/events", &none, 200),
        ("GET /api/v1/events?since=never", &none, 400),
        ("POST /api/v1/reload", &none, 200),
        ("GET /api/v1/streams", &none, 200),
        ("GET /api/v1/streams/full", &none, 200),
        ("GET /api/v1/streams/other", &none, 404),
        ("GET /api/v1/streams/%FF", &none, 400),
        ("GET /api/v1/streams/cam/sdp", &none, 200),
        ("GET /api/v1/streams/quiet/sdp", &none, 409),
        ("GET /api/v1/streams/cam/graphs", &none, 200),
        ("GET /api/v1/streams/quiet/thumbnail", &none, 409),
        ("POST /api/v1/streams/cam/recording?seconds=0.01&side=input", &none, 200),
        ("POST /api/v1/streams/cam/recording?seconds=11", &none, 400),
        ("POST /api/v1/streams/full/source", &auto, 200),
        ("POST /api/v1/streams/cam/source", &auto, 409),
        ("PUT /api/v1/streams/full", &full_table(), 200),
        ("PUT /api/v1/streams/full", &auto, 400),
    ] {
        client.ask(&http, request, body, status);
    }
    http.send("PATCH", "/api/v1/streams/full", "").is(405, "does not take that method");
    client.ask(&stranger, "DELETE /api/v1/streams/full", &none, 401);
    client.ask(&http.with("If-Match: \"0\""), "DELETE /api/v1/streams/full", &none, 412);
    client.ask(&http, "DELETE /api/v1/streams/full", &none, 204);
    client.cases.push((named("Report"), gateway.stop("TERM")));
    client.cases.extend(model::AlarmKind::FOR_STREAMS.iter().map(|kind| (named("AlarmKind"), json!(kind))));

    let paths = client.document["paths"].as_object().unwrap().values();
    let operations = paths.flat_map(|path| path.as_object().unwrap().values());
    assert_eq!(client.succeeded, operations.map(|it| it["operationId"].to_string()).collect());
    validate(&client.document, &client.cases).map(Ran::ok);

    // The validator does refuse what is not described.
    let mut report = client.cases.into_iter().find(|case| case.0 == named("Report")).unwrap();
    report.1["streams"][0]["legs"][0]["novelty"] = 1.into();
    validate(&client.document, &[report]).map(|ran| ran.exits(1, "novelty"));
}

//! The status monitors of BCP-008, as a controller sees them over IS-12.

use std::net::TcpStream;

use serde_json::{Value, json};
use tungstenite::{Message, WebSocket};

use crate::common::Scratch;
use crate::gateway::http::Http;
use crate::gateway::*;
use crate::nmos::{at_once, endpoint, patch, resource};
use crate::nmos_routing::{silent, stream_on};

const OVERALL: [u8; 2] = [3, 1];
const CONNECTION_MESSAGE: [u8; 2] = [4, 5];

struct Controller(WebSocket<TcpStream>);

impl Controller {
    fn connect(http: &Http) -> Self {
        let controls = http.get("/x-nmos/node/v1.3/devices").json()[0]["controls"].clone();
        let control =
            controls.as_array().unwrap().iter().find(|it| it["type"] == "urn:x-nmos:control:ncp/v1.0");
        let socket = TcpStream::connect(&http.address).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
        Self(tungstenite::client(control.unwrap()["href"].as_str().unwrap(), socket).unwrap().0)
    }

    fn read(&mut self) -> Value {
        serde_json::from_slice(&self.0.read().unwrap().into_data()).unwrap()
    }

    fn ask(&mut self, message: impl ToString) -> Value {
        self.0.send(Message::text(message.to_string())).unwrap();
        self.read()
    }

    fn call(&mut self, oid: &Value, method: [u8; 2], arguments: Value) -> Value {
        let command = json!({ "handle": 7, "oid": oid, "methodId": id(method), "arguments": arguments });
        self.ask(json!({ "messageType": 0, "commands": [command] }))["responses"][0]["result"].take()
    }

    fn get(&mut self, oid: &Value, property: [u8; 2]) -> Value {
        self.call(oid, [1, 1], json!({ "id": id(property) }))["value"].take()
    }

    fn monitors(&mut self, class: u8) -> Vec<Value> {
        let wanted = json!({ "classId": [1, 2, 2, class], "includeDerived": true, "recurse": true });
        self.call(&json!(1), [2, 4], wanted)["value"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["oid"].clone())
            .collect()
    }
}

fn id([level, index]: [u8; 2]) -> Value {
    json!({ "level": level, "index": index })
}

#[test]
fn a_monitor_follows_its_receiver_and_tells_its_subscribers() {
    let scratch = Scratch::new();
    let (mut gateway, http) =
        Gateway::serving(&scratch, &silent("", &[stream_on("cam", 1, &["red"], "mode = 'slice'")]));
    let mut controller = Controller::connect(&http);
    let monitor = controller.monitors(1).remove(0);
    assert_eq!(
        controller.get(&monitor, [1, 7])[0]["resource"]["id"],
        resource(&http, "receivers", "cam")["id"]
    );
    gateway.wait_until("the silence shows", |_| controller.get(&monitor, OVERALL) == 3);
    assert!(controller.get(&monitor, CONNECTION_MESSAGE).to_string().contains("no_signal"));
    assert_eq!(controller.call(&monitor, [4, 1], json!({}))["value"][0]["name"], "packets_lost");

    let subscribed = controller.ask(json!({ "messageType": 3, "subscriptions": [monitor, 999] }));
    assert_eq!(subscribed["subscriptions"], json!([monitor]));
    for (is_enabled, overall) in [(false, 0), (true, 1)] {
        patch(&http, &endpoint(&http, "receivers", "cam"), at_once(json!({ "master_enable": is_enabled })))
            .is(200, "");
        let told = controller.read()["notifications"].take();
        let change = told.as_array().unwrap().iter().find(|it| it["eventData"]["propertyId"] == id(OVERALL));
        assert_eq!(change.unwrap()["eventData"]["value"], overall);
    }
}

#[test]
fn monitors_come_and_go_with_streams_and_bad_messages_are_answered() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let (mut controller, root) = (Controller::connect(&http), json!(1));
    http.put("more", &table(OTHER_IN, "239.2.0.2:5004", "slice")).is(201, "");
    gateway.wait_until("the new stream has a monitor", |_| controller.monitors(2).len() == 2);
    let gone = controller.monitors(2).remove(1);
    http.delete("more").is(204, "");
    gateway.wait_until("its monitor has gone", |_| controller.monitors(2).len() == 1);

    let set = |property, value: Value| json!({ "id": id(property), "value": value });
    for (oid, method, arguments, status) in [
        (&gone, [1, 1], json!({ "id": id(OVERALL) }), 404),
        (&root, [1, 2], set([1, 5], "role".into()), 405),
        (&root, [1, 2], set([1, 6], 5.into()), 417),
        (&root, [1, 2], set([1, 6], "London".into()), 200),
        (&root, [1, 3], json!({ "id": id([2, 2]), "index": 99 }), 414),
        (&root, [1, 1], json!({ "id": id([9, 9]) }), 502),
        (&root, [9, 0], json!({}), 501),
    ] {
        assert_eq!(controller.call(oid, method, arguments)["status"], status);
    }
    assert_eq!(controller.get(&root, [1, 6]), "London");
    for message in ["{", "[]", r#"{"messageType": 7}"#, r#"{"messageType": 0, "commands": [{"handle": 0}]}"#]
    {
        assert_eq!(controller.ask(message)["messageType"], 5);
    }
}

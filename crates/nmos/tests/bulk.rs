//! Bulk requests over real HTTP, against a model of the gateway. Nothing here needs DPDK.

use std::sync::Arc;
use std::time::Duration;

use config::Config;
use control::{Client, ConfigManager, EffectiveConfig, Listener, Method};
use model::{AdmissionError, ChangeError, ClockReport, GatewayHandle, Report, Request, StreamReport};
use serde_json::{Value, json};
use xsgate_nmos::Node;

/// An error that names this stream reads as if it named the stream `one` too.
const MISLEADING: &str = "x` and stream `one";
const REFUSED_GROUP: &str = "239.2.0.99";

fn report(config: &Config) -> Report {
    let stream = |stream: &config::Stream| StreamReport {
        name: stream.name.clone(),
        core: 0,
        status: Default::default(),
        mode: stream.mode,
        inputs: stream.inputs.iter().map(Into::into).collect(),
        outputs: Vec::new(),
        rates: Default::default(),
        latency_ns: None,
        alarms: Vec::new(),
        config: Arc::new(stream.clone()),
        description: None,
    };
    Report {
        seconds: 0.0,
        hugepages: false,
        alarms: Vec::new(),
        streams: config.streams.iter().map(stream).collect(),
        ports: Vec::new(),
        workers: Vec::new(),
        clock: ClockReport::new(None, false, 0),
        latency_ns: None,
        pacing_error_ns: None,
        stalls_ns: None,
        mbufs_leaked: None,
    }
}

/// Takes every change, except one in which a stream sends to `REFUSED_GROUP`.
fn start_gateway(config: &Config) -> GatewayHandle {
    let (handle, requests) = GatewayHandle::new(&report(config));
    let publisher = handle.clone();
    std::thread::spawn(move || {
        while let Ok(Request::Change(config, reply)) = requests.recv() {
            let refused =
                config.streams.iter().find(|it| it.outputs[0].address.0.ip().to_string() == REFUSED_GROUP);
            let outcome = match refused {
                Some(stream) => Err(ChangeError::Stream {
                    name: stream.name.clone(),
                    reason: AdmissionError::NoJumboBuffers,
                }),
                None => Ok(()),
            };
            outcome.iter().for_each(|()| publisher.publish(&report(&config)));
            reply.send(outcome).unwrap();
        }
    });
    handle
}

/// Gives four senders, which have the groups 239.2.0.1 to 239.2.0.4, the new `groups` in one bulk request. Returns
/// each item's status, and the last byte of each sender's group afterwards.
async fn route(groups: [&str; 4]) -> (Vec<u64>, Vec<u8>) {
    let names = ["one", "two", MISLEADING, "four"];
    let mut text =
        "control.listen = '127.0.0.1:0'\nport = [{ name = 'a', device = 'net_null0' }]\n".to_owned();
    for (number, name) in (1..).zip(names) {
        let flow = |group| format!("[{{ port = 'a', address = '239.{group}.0.{number}:5004' }}]");
        text += &format!(
            "[[stream]]\nname = '{name}'\nmode = 'slice'\ninput = {}\noutput = {}\n",
            flow(1),
            flow(2)
        );
    }
    let config = Config::parse(&text, "test.toml".as_ref()).unwrap();
    let (gateway, listener) = (start_gateway(&config), Listener::open(&config.control).unwrap().unwrap());
    let (address, client) =
        (listener.address(), Client::for_url(&listener.url(), None, None, Duration::from_secs(60)).unwrap());
    let manager = ConfigManager::start(EffectiveConfig::of(config.clone()), gateway.clone()).unwrap();
    listener.spawn(manager, |service| Node::start(service, &config, None, address).routes()).unwrap();

    let senders =
        client.request(Method::GET, "/x-nmos/node/v1.3/senders", None).await.unwrap().to_json().unwrap();
    let item = |(name, group): (&str, &str)| {
        let id = &senders.as_array().unwrap().iter().find(|it| it["label"] == name).unwrap()["id"];
        let activation = json!({ "mode": "activate_immediate" });
        json!({ "id": id, "params": { "transport_params": [{ "destination_ip": group }], "activation": activation } })
    };
    let items: Value = names.into_iter().zip(groups).map(item).collect();
    let answer =
        client.request(Method::POST, "/x-nmos/connection/v1.1/bulk/senders", Some(&items)).await.unwrap();
    assert_eq!(answer.status, 200);
    let codes =
        answer.to_json().unwrap().as_array().unwrap().iter().map(|it| it["code"].as_u64().unwrap()).collect();
    (
        codes,
        gateway
            .report()
            .streams
            .iter()
            .map(|stream| stream.config.outputs[0].address.0.ip().octets()[3])
            .collect(),
    )
}

#[tokio::test]
async fn an_item_that_the_gateway_refuses_leaves_a_swap_whole_whatever_its_name() {
    let outcome = route(["239.2.0.2", "239.2.0.1", REFUSED_GROUP, "239.2.0.8"]).await;
    assert_eq!(outcome, (vec![200, 200, 409, 200], vec![2, 1, 3, 8]));
}

#[tokio::test]
async fn of_two_items_that_want_one_address_the_first_gets_it() {
    let outcome = route(["239.2.0.2", "239.2.0.1", "239.2.0.8", "239.2.0.8"]).await;
    assert_eq!(outcome, (vec![200, 200, 200, 400], vec![2, 1, 8, 4]));
}

#[tokio::test]
async fn an_item_that_needs_the_address_of_a_refused_one_fails_too() {
    let outcome = route(["239.2.0.2", "239.2.0.1", "not an address", "239.2.0.3"]).await;
    assert_eq!(outcome, (vec![200, 200, 400, 400], vec![2, 1, 3, 4]));
}

//! Registration, against registries and a name server that the tests start.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::common::{Scratch, xsgate};
use crate::gateway::http::Message;
use crate::gateway::*;

#[derive(Default)]
struct Held {
    /// By `senders/ID` and the like.
    resources: BTreeMap<String, Value>,
    heartbeats: usize,
    /// Resources that came before one that they refer to.
    orphans: usize,
    is_broken: bool,
}

struct Registry {
    port: u16,
    held: Arc<Mutex<Held>>,
}

impl Held {
    fn answer(&mut self, request: &Message) -> u16 {
        let path = request.word(1).strip_prefix("/x-nmos/registration/v1.3/").unwrap();
        match (request.word(0), path.split_once('/')) {
            _ if self.is_broken => 500,
            ("POST", Some(("health", node))) if self.resources.contains_key(node) => {
                self.heartbeats += 1;
                200
            }
            ("DELETE", Some(("resource", key))) if self.resources.remove(key).is_some() => {
                self.resources.retain(|_, _| !key.starts_with("nodes/"));
                204
            }
            ("POST", None) => {
                let (kind, data) = (request.json()["type"].take(), request.json()["data"].take());
                let lacks = |parent: &&str| {
                    data[format!("{parent}_id")]
                        .as_str()
                        .is_some_and(|id| !self.resources.contains_key(&format!("{parent}s/{id}")))
                };
                if ["node", "device", "source", "flow"].iter().any(lacks) {
                    // After a restart, the node cannot know before its next heartbeat.
                    self.orphans += usize::from(!self.resources.is_empty());
                    return 400;
                }
                let key = format!("{}s/{}", kind.as_str().unwrap(), data["id"].as_str().unwrap());
                if self.resources.insert(key, data).is_some() { 200 } else { 201 }
            }
            _ => 404,
        }
    }
}

impl Registry {
    fn start() -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let registry = Self { port: socket.local_addr().unwrap().port(), held: Arc::default() };
        let held = registry.held.clone();
        std::thread::spawn(move || {
            for mut stream in socket.incoming().flatten() {
                let Some(request) = Message::read(&stream) else { continue };
                let status = held.lock().unwrap().answer(&request);
                let _ = write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
            }
        });
        registry
    }

    fn with<T>(&self, act: impl FnOnce(&mut Held) -> T) -> T {
        act(&mut self.held.lock().unwrap())
    }

    /// Whether it holds just what the node itself shows.
    fn mirrors(&self, http: &http::Http) -> bool {
        let get = |list: &str| http.get(&format!("/x-nmos/node/v1.3/{list}")).json();
        let lists = ["devices", "sources", "flows", "senders", "receivers"].map(|list| (list, get(list)));
        let all =
            lists.into_iter().chain([("nodes", Value::Array(vec![get("self")]))]).flat_map(|(list, all)| {
                all.as_array()
                    .unwrap()
                    .iter()
                    .map(|it| (format!("{list}/{}", it["id"].as_str().unwrap()), it.clone()))
                    .collect::<Vec<_>>()
            });
        self.with(|held| held.resources.clone()) == all.collect()
    }
}

#[test]
fn it_registers_updates_recovers_fails_over_and_leaves() {
    let (scratch, first, second) = (Scratch::new(), Registry::start(), Registry::start());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [first.port, silent.local_addr().unwrap().port(), second.port]
        .map(|port| format!("http://127.0.0.1:{port}"));
    let config = looping(&scratch, &format!("nmos.registry = {ports:?}\n"));
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    http.put("more", &table(OTHER_IN, OTHER_IN, "slice")).is(201, "");
    gateway
        .wait_until("it has registered", |_| first.mirrors(&http) && first.with(|held| held.heartbeats > 0));

    // Killed, it finds its old self there, with a stream that it no longer has.
    drop(gateway);
    let (mut gateway, http) = Gateway::serving(&scratch, &config);
    gateway.wait_until("it has replaced itself", |_| first.mirrors(&http));
    assert_eq!(first.with(|held| held.resources.len()), 6);
    first.with(|held| held.resources.clear());
    gateway.wait_until("it has registered again", |_| first.mirrors(&http));

    http.put("more", &table(OTHER_IN, OTHER_IN, "slice")).is(201, "");
    first.with(|held| held.is_broken = true);
    gateway.wait_until("it has failed over", |_| second.mirrors(&http));
    http.delete("more").is(204, "");
    gateway.wait_until("the stream has gone", |_| second.mirrors(&http));
    let cam = http.stream("cam");
    assert!(
        cam["pictures_ok"].as_u64() > Some(0) && cam["pictures_damaged"] == 0 && cam["packets_lost"] == 0
    );
    gateway.stop("TERM");
    assert_eq!(second.with(|held| (held.resources.len(), held.orphans)), (0, 0));
    assert_eq!(first.with(|held| held.orphans), 0);
}

#[test]
fn a_heartbeat_that_crosses_its_farewell_does_not_register_it_again() {
    let (scratch, registry) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = registry.local_addr().unwrap();
    let (gateway, http) =
        Gateway::serving(&scratch, &looping(&scratch, &format!("nmos.registry = ['http://{address}']\n")));
    let answer = |mut stream: &TcpStream, status: u16| {
        let _ = write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n");
    };
    registry.set_nonblocking(true).unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    let held_back = |wanted: &str| loop {
        let Ok((stream, _)) = registry.accept() else {
            assert!(Instant::now() < deadline, "it has not asked for {wanted}");
            std::thread::sleep(Duration::from_millis(2));
            continue;
        };
        match Message::read(&stream) {
            Some(request) if request.word(1).contains(wanted) => break stream,
            _ => answer(&stream, 201),
        }
    };
    // Says that the node is unknown, and returns the connection on which the gateway reacts, if it does. One thread
    // registers and serves, so it has reacted by the time it has closed the heartbeat and answered a later request.
    let forget = |mut heartbeat: TcpStream| {
        answer(&heartbeat, 404);
        let _ = heartbeat.read_to_end(&mut Vec::new());
        http.try_send("GET", "/healthz", "");
        registry.accept().ok()
    };

    let (again, _) = forget(held_back("/health/")).expect("a running node registers again");
    assert_eq!(Message::read(&again).unwrap().word(1), "/x-nmos/registration/v1.3/resource");
    answer(&again, 201);

    let heartbeat = held_back("/health/");
    gateway.signal("TERM");
    // The gateway lives until this is answered.
    let _farewell = held_back("/resource/nodes/");
    assert!(forget(heartbeat).is_none(), "a node that has left has registered again");
}

/// Each instance has a name, a port on loopback, and a TXT record.
fn serve_names(instances: Vec<(&'static str, u16, &'static str)>) -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    let strings = |text: &str, by: char| {
        text.split(by).flat_map(|part| [&[part.len() as u8], part.as_bytes()].concat()).collect::<Vec<_>>()
    };
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((length, from)) = socket.recv_from(&mut query) {
            let (name, kind) = (&query[12..length - 4], query[length - 3]);
            let full = |instance: &str| strings(&format!("{instance}._nmos-register._tcp.plant.test."), '.');
            let named = instances.iter().filter(|instance| full(instance.0) == name);
            let records: Vec<Vec<u8>> = match kind {
                12 if full("x").ends_with(name) => {
                    instances.iter().map(|instance| full(instance.0)).collect()
                }
                33 => named
                    .map(|it| [&[0; 4][..], &it.1.to_be_bytes(), &strings("host.plant.test.", '.')].concat())
                    .collect(),
                16 => named.map(|instance| strings(instance.2, ' ')).collect(),
                _ => vec![vec![127, 0, 0, 1]],
            };
            let mut reply = query[..length].to_vec();
            (reply[2], reply[7]) = (0x84, records.len() as u8);
            for data in records {
                reply.extend(
                    [&[0xC0, 12, 0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8][..], &data].concat(),
                );
            }
            socket.send_to(&reply, from).unwrap();
        }
    });
    port
}

#[test]
fn it_finds_the_best_registry_that_suits_it_in_the_dns() {
    let (scratch, best, other) = (Scratch::new(), Registry::start(), Registry::start());
    let dns = serve_names(vec![
        ("later", other.port, "api_ver=v1.3 api_proto=http api_auth=false pri=20"),
        ("old", other.port, "api_ver=v1.2 api_proto=http pri=0"),
        ("guarded", other.port, "api_ver=v1.3 api_proto=http api_auth=true pri=0"),
        ("best", best.port, "api_ver=v1.2,v1.3 api_proto=http api_auth=false pri=3"),
    ]);
    let keys =
        format!("nmos = {{ discover = true, domain = 'plant.test', dns_server = '127.0.0.1:{dns}' }}\n");
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, &keys));
    gateway.wait_until("it has registered", |_| best.mirrors(&http));
    assert!(other.with(|held| held.resources.is_empty()));
    best.with(|held| held.is_broken = true);
    gateway.wait_until("it has failed over", |_| other.mirrors(&http));
    gateway.stop("TERM");
}

#[test]
fn a_domain_that_may_not_be_looked_up_draws_a_warning() {
    let (scratch, dns) = (Scratch::new(), serve_names(Vec::new()));
    let keys = format!(
        "nmos = {{ discover = true, domain = 'studio.localhost', dns_server = '127.0.0.1:{dns}' }}\n"
    );
    let mut gateway = Gateway::start(&scratch, &looping(&scratch, &keys));
    gateway.wait_until("it warns", |gateway| gateway.log().contains("studio.localhost is reserved"));
    gateway.stop("TERM");
}

#[test]
fn check_names_what_is_wrong_in_the_nmos_table() {
    let scratch = Scratch::new();
    for (keys, words) in [
        ("nmos.registry = 'http://192.0.2.5:8010'".into(), "add `listen`"),
        (format!("{LISTEN}nmos.registry = 'https://192.0.2.5'"), "without TLS"),
        (format!("{LISTEN}nmos.allow = ['studio']"), "no address or network"),
        (format!("{LISTEN}nmos.domain = 'plant.test'"), "add discover = true"),
        (format!("{LISTEN}nmos.host = 'http://a'"), "without a scheme"),
    ] {
        xsgate(&[&"check", &scratch.write("a.toml", format!("{keys}\n{}", port("a", "net_null0")))])
            .exits(1, words);
    }
}

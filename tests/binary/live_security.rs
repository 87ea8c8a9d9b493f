//! Who may change a gateway, and what a client cannot do to it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::common;
use crate::common::{Scratch, xsgate};
use crate::gateway::http::{Message, stream_path};
use crate::gateway::*;

const TOKEN: &str = "c29tZS10b2tlbi1mb3ItdGVzdHM";
const WITH_TOKEN: &str = "control.token_file = 'token'\n";

fn changes() -> [(&'static str, String, String); 4] {
    [
        ("PUT", stream_path("more"), table(OTHER_IN, OTHER_IN, "slice").to_string()),
        ("POST", stream_path("more") + "/recording?seconds=0.01", String::new()),
        ("POST", "/api/v1/reload".into(), String::new()),
        ("DELETE", stream_path("more"), String::new()),
    ]
}

#[test]
fn check_asks_for_a_token_beyond_loopback() {
    let scratch = Scratch::new();
    let check = |keys: &str| {
        xsgate(&[&"check", &scratch.write("a.toml", format!("{keys}\n{}", port("a", "net_null0")))])
    };
    for address in ["0.0.0.0:9134", "192.0.2.1:9134", "[::]:9134"] {
        check(&format!("control.listen = '{address}'")).exits(1, "needs a token");
    }
    for address in ["127.0.0.1:9134", "[::1]:9134", "localhost:9134"] {
        check(&format!("control.listen = '{address}'")).ok();
    }
    let open = format!("control.listen = '0.0.0.0:9134'\n{WITH_TOKEN}");
    check(&open).exits(1, "cannot read the token");
    scratch.write("token", " \n");
    check(&open).exits(1, "must hold one line");
    scratch.write("token", format!("\u{FEFF}{TOKEN}\r\n"));
    check(&open).ok();
    check(&(open.clone() + "control.state_file = 'token'")).exits(1, "would be overwritten");
    check(&(open.clone() + "control.tls_key = 'token'")).exits(1, "needs both");
    let printed =
        check(&(open + "control.tls_key = 'token'\ncontrol.tls_certificate = 'token'")).exits(1, "PEM");
    assert!(!printed.stderr.contains(TOKEN));
}

#[test]
fn with_a_token_every_change_needs_it_and_it_is_never_shown() {
    let scratch = Scratch::new();
    let token_file = scratch.write("token", format!("{TOKEN}\n"));
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, WITH_TOKEN));
    for (method, path, body) in changes() {
        http.send(method, &path, &body).is(401, "token");
        for wrong in [
            "Bearer",
            &format!("Bearer {}", &TOKEN[1..]),
            &format!("Bearer {TOKEN}x"),
            &format!("Basic {TOKEN}"),
        ] {
            http.with(&format!("Authorization: {wrong}")).send(method, &path, &body).is(401, "");
        }
        assert!(
            http.with(&format!("Authorization: bearer {TOKEN}")).send(method, &path, &body).status() < 300
        );
    }
    xsgate(&[&"reload", &http.address]).exits(1, "token");
    xsgate(&[&"reload", &http.address, &"--token-file", &token_file]).ok();
    for path in ["/", "/healthz", "/metrics", "/api/v1/status"] {
        assert!(!http.get(path).is(200, "").text().contains(TOKEN));
    }
    assert!(!gateway.log().contains(&TOKEN[1..]));
    gateway.stop("TERM");
}

#[test]
fn without_a_token_no_other_site_s_page_can_make_changes() {
    let scratch = Scratch::new();
    let (gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let rebound = http.with("Host: evil.example").with("Origin: http://evil.example");
    let others = [
        "Origin: http://evil.example",
        "Origin: null",
        "Origin: http://127.0.0.1:1",
        "Sec-Fetch-Site: cross-site",
    ];
    for (method, path, body) in changes() {
        for stranger in others.map(|header| http.with(header)).iter().chain([&rebound]) {
            stranger.send(method, &path, &body).is(403, "token_file");
            assert_eq!(stranger.send("OPTIONS", &path, "").header("access-control-allow-origin"), None);
        }
        assert!(
            http.with(&format!("Origin: http://{}", http.address)).send(method, &path, &body).status() < 300
        );
    }
    gateway.stop("TERM");
}

#[test]
fn tls_serves_curl_and_the_gateway_s_own_client() {
    let scratch = Scratch::new();
    for name in ["ours", "other"] {
        let flags = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway \
             -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
        );
        common::run(Command::new("openssl").args(flags.split_whitespace()).current_dir(scratch.folder()))
            .ok();
    }
    let config = looping(&scratch, "control.tls_certificate = 'ours.pem'\ncontrol.tls_key = 'ours.key'\n");
    let (gateway, http) = Gateway::serving(&scratch, &config);
    let url = format!("https://{}", http.address);
    let mut curl = Command::new("curl");
    curl.args(["--noproxy", "*", "--cacert"]).arg(scratch.path("ours.pem")).arg(format!("{url}/healthz"));
    assert_eq!(common::run(&mut curl).ok().stdout, "ok\n");
    assert!(http.try_send("GET", "/healthz", "").is_none());
    xsgate(&[&"status", &url]).exits(1, "--certificate");
    xsgate(&[&"status", &url, &"--certificate", &scratch.path("other.pem")]).exits(1, "another certificate");
    let with_port = scratch.write("client.toml", config.replace("127.0.0.1:0", &http.address));
    assert!(xsgate(&[&"status", &with_port]).ok().stdout.contains("cam"));
    xsgate(&[&"check", &scratch.write("a.toml", config.replace("ours.key", "other.key"))])
        .exits(1, "is not the key of");
    gateway.stop("TERM");
}

#[test]
fn bodies_connections_and_slow_clients_are_limited_and_the_video_goes_on() {
    let scratch = Scratch::new();
    let (mut gateway, http) = Gateway::serving(&scratch, &looping(&scratch, ""));
    let begin = |text: &str| {
        let mut stream = TcpStream::connect(&http.address).unwrap();
        let _ = stream.write_all(text.as_bytes());
        stream
    };
    let put = "PUT /api/v1/streams/a HTTP/1.1\r\nHost: localhost\r\n";
    Message::read(begin(&format!("{put}Content-Length: 999999999\r\n\r\n"))).unwrap().is(413, "256 KiB");
    let chunked = format!("{put}Transfer-Encoding: chunked\r\n\r\n40001\r\n{}", " ".repeat(0x40001));
    Message::read(begin(&chunked)).unwrap().is(413, "256 KiB");
    assert!(
        Message::read(begin(&format!("{put}X: {}\r\n\r\n", "x".repeat(100_000))))
            .is_none_or(|it| it.status() == 431)
    );

    let idle: Vec<_> = (0..500).map(|_| begin("GET / HT")).collect();
    let slow_body = begin(&format!("{put}Content-Length: 9\r\n\r\n{{"));
    http.get("/healthz").is(200, "ok");
    assert!(std::fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().count() < 200);
    std::thread::scope(|scope| {
        for path in ["/metrics", "/api/v1/status", "/", "/../../etc/passwd"] {
            scope.spawn(|| (0..200).for_each(|_| assert!(!http.get(path).text().contains("root:"))));
        }
    });
    Message::read(slow_body).unwrap().is(408, "too slowly");
    // Each is closed by the gateway, or this would wait for ever.
    idle.into_iter().for_each(|mut stream| drop(stream.read_to_end(&mut Vec::new())));

    gateway.wait_for_more_pictures(&http, "cam");
    let status = http.status();
    assert_eq!(
        (&status["streams"][0]["packets_lost"], &status["streams"][0]["pictures_damaged"]),
        (&0.into(), &0.into())
    );
    if cores().len() > 1 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", gateway.id())).unwrap();
        let core = format!("Cpus_allowed_list:\t{}\n", status["workers"][0]["core"]);
        let states: Vec<_> = threads
            .filter_map(|it| std::fs::read_to_string(it.unwrap().path().join("status")).ok())
            .collect();
        let list = |state: &String| {
            state.lines().find(|line| line.starts_with("Cpus_allowed_list")).unwrap().to_owned()
        };
        let (http_thread, main) =
            (states.iter().find(|state| state.contains("\thttp\n")).unwrap(), &states[0]);
        assert!(
            list(http_thread) == list(main)
                && !list(main).ends_with(&status["workers"][0]["core"].to_string())
        );
        assert_eq!(states.iter().filter(|state| state.contains(&core)).count(), 1);
    }
    gateway.stop("TERM");
}

#[test]
fn a_name_stays_text_in_metrics_logs_sdp_and_file_names() {
    let (scratch, name) = (Scratch::new(), "../a\"} 1 \\<b>é\u{2028}a=x;%s");
    let mut launcher = common::command(&[&"--log-format", &"json"]);
    launcher.current_dir(scratch.folder());
    let mut gateway = Gateway::start_with(launcher, &scratch, &looping(&scratch, ""));
    let http = gateway.http();
    http.put(name, &table(OTHER_IN, OTHER_IN, "slice")).is(201, "");
    gateway.wait_for_more_pictures(&http, name);
    let label = "../a\\\"} 1 \\\\<b>é\u{2028}a=x;%s";
    assert!(http.metric(&format!("xsgate_stream_pictures_ok_total{{stream=\"{label}\"}}")) > Some(0.0));
    gateway.wait_until("it has an SDP", |_| http.get(&(stream_path(name) + "/sdp")).status() == 200);
    http.get(&(stream_path(name) + "/sdp")).is(200, "\r\ns=../a\"} 1 \\<b>é a=x;%s\r\n");
    let recording = http.send("POST", &(stream_path(name) + "/recording?seconds=0.01"), "");
    assert_eq!(
        recording.header("content-disposition"),
        Some("attachment; filename=\"___a___1___b___a_x__s.pcap\"")
    );
    let lines: Vec<serde_json::Value> =
        gateway.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines
            .iter()
            .any(|line| line["message"] == format!("stream {name}: added") && line["level"] == "INFO")
    );
    gateway.stop("TERM");
}

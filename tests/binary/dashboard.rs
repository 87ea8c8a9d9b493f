//! The dashboard, in headless Chromium. With SCREENSHOTS=FOLDER, what it looked like is kept there.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::common;
use crate::common::Scratch;
use crate::gateway::http::Http;
use crate::gateway::*;

struct Browser {
    driver: Child,
    http: Http,
    session: String,
    _profile: Scratch,
}

impl Browser {
    fn open(page: &Http) -> Self {
        let mut driver = Command::new("chromedriver")
            .arg("--port=0")
            .stdout(Stdio::piped())
            .spawn()
            .expect("chromedriver");
        let mut lines = BufReader::new(driver.stdout.take().unwrap()).lines().map_while(Result::ok);
        let port = lines.find_map(|line| {
            Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned())
        });
        std::thread::spawn(move || lines.count());
        let (http, profile) = (Http::at(&format!("127.0.0.1:{}", port.unwrap())), Scratch::new());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1440,900";
        let mut flags: Vec<String> = flags.split_whitespace().map(Into::into).collect();
        flags.push(format!("--user-data-dir={}", profile.folder().display()));
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        // Chromium's sandbox does not work for root.
        flags.extend(common::is_root().then(|| "--no-sandbox".into()));
        let wishes =
            json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let mut browser = Self { driver, http, session: String::new(), _profile: profile };
        let session = browser.ask("", json!({ "capabilities": { "alwaysMatch": wishes } }));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.ask("/url", json!({ "url": format!("http://{}/", page.address) }));
        browser
    }

    #[track_caller]
    fn ask(&self, path: &str, body: Value) -> Value {
        self.http
            .send("POST", &format!("/session{}{path}", self.session), &body.to_string())
            .is(200, "")
            .json()["value"]
            .take()
    }

    fn value_of(&self, expression: &str) -> Value {
        let script = format!("const $ = (it) => document.querySelector(it); return {expression}");
        self.ask("/execute/sync", json!({ "script": script, "args": [] }))
    }

    #[track_caller]
    fn wait_until(&self, expression: &str) {
        let started = Instant::now();
        while self.value_of(expression) != true {
            assert!(
                started.elapsed() < Duration::from_secs(90),
                "{expression}\n{}",
                self.value_of("document.body.innerText")
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        let found = self.ask("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.ask(&format!("/element/{id}/{action}"), body);
    }

    #[track_caller]
    fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({ "text": text }));
    }

    fn keep_picture(&self, name: &str) {
        let Ok(folder) = std::env::var("SCREENSHOTS") else { return };
        std::thread::sleep(Duration::from_secs(12));
        let picture = self.http.get(&format!("/session{}/screenshot", self.session)).json();
        let encoded = self._profile.write("picture", picture["value"].as_str().unwrap());
        let png = Command::new("base64").arg("-d").arg(encoded).output().unwrap().stdout;
        std::fs::write(format!("{folder}/{name}.png"), png).unwrap();
    }

    /// Refusals by the gateway are logged too, and are not the page's faults.
    fn assert_no_errors(&self, page: &Http) {
        let log = self.ask("/se/log", json!({ "type": "browser" }));
        assert!(
            log.as_array()
                .unwrap()
                .iter()
                .all(|entry| entry["source"] == "network" || entry["level"] != "SEVERE"),
            "{log:#}"
        );
        let own = format!(
            "performance.getEntriesByType('resource').every((it) => it.name.startsWith('http://{}/'))",
            page.address
        );
        assert_eq!(self.value_of(&own), true);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.http.try_send("DELETE", &format!("/session{}", self.session), "");
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}

#[test]
fn the_demo_shows_its_streams_graphs_and_sdp() {
    let scratch = Scratch::new();
    let demo = Gateway::spawn(common::command(&[&"demo", &"--serve", &"127.0.0.1:0"]), &scratch);
    let browser = Browser::open(&demo.http());
    browser.wait_until("$('#rows').innerText.includes('1920×1080p59.94') && $('#rows').rows.length === 2");
    browser.wait_until(
        "$('#sdp').innerText.includes('packetmode=1') && parseFloat($('#rate-now').innerText) > 0",
    );
    browser
        .wait_until("$('#rate').getContext('2d').getImageData(0, 20, 999, 40).data.some((byte) => byte > 0)");
    browser.keep_picture("dashboard");
    browser.click("#rows tr:nth-child(2)");
    browser.wait_until("$('#sdp').innerText.includes('packetmode=0')");
    browser.click("#hour");
    browser.click("[data-view=wall]");
    browser.wait_until("[...document.images].filter((image) => image.naturalWidth === 480).length === 2");
    browser.keep_picture("wall");
    browser.click("[data-view=events]");
    browser.wait_until("$('#events').innerText.includes('its video is 1920x1080p')");
    browser.click("[data-view=system]");
    browser.wait_until("$('#system').innerText.includes('running')");
    browser.keep_picture("system");
    browser.assert_no_errors(&demo.http());
    drop(demo);
    browser.wait_until(
        "$('#health').innerText.includes('does not answer') && getComputedStyle($('main')).opacity < 1",
    );
}

#[test]
fn with_256_streams_one_is_added_found_changed_and_removed() {
    let (scratch, name) = (Scratch::new(), "<img src=x onerror=alert(1)>");
    scratch.write("token", "sesame");
    let mut config = looping(&scratch, "control.token_file = 'token'\ncontrol.name = 'London A'\n");
    for number in 1..256 {
        let flow = format!("239.3.0.{number}:5004");
        let inputs = [("in", &*flow), ("in", FLOW_IN)];
        config += &stream(
            &format!("feed {number}"),
            &inputs[..if number == 1 { 2 } else { 1 }],
            &[("out", &flow)],
            "mode = 'slice'",
        );
    }
    let (gateway, http) = Gateway::serving(&scratch, &config);
    let browser = Browser::open(&http);
    browser
        .wait_until("$('#rows').rows.length === 256 && $('#health').innerText.includes('254 × no signal')");
    browser.wait_until("$('#name').innerText === 'London A' && $('#rows .bad:not(.badge)')?.innerText.includes('239.3.0.1:5004 ✕')");
    browser.wait_until("$('#rows').rows[0].cells[0].innerText !== 'cam'");
    browser.keep_picture("many");

    browser.click("#add");
    browser.fill("[name=name]", name);
    browser.fill("#input .address", FLOW_IN);
    browser.fill("#output .address", FLOW_OUT);
    browser.click("#output summary");
    browser.fill("#output .dscp", "46");
    browser.fill("[name=others]", r#"{"ssrc": 5}"#);
    browser.click("[name=pacing] option:last-child");
    browser.click("#save");
    browser.wait_until("$('#login').open");
    browser.fill("#token", "barley");
    browser.click("#use-token");
    browser.wait_until("$('#login').open && $('#wrong-token').innerText.includes('wrong')");
    browser.fill("#token", "sesame");
    browser.click("#use-token");
    browser.wait_until("$('#refusal').innerText.includes('stream `cam` sends')");
    browser.keep_picture("form");
    browser.fill("#output .address", "239.2.0.2:5004");
    browser.fill("#input .address", "");
    browser.click("#input summary");
    browser
        .fill("#input .sdp_text", "m=video 5004 RTP/AVP 112\nc=IN IP4 239.1.0.2\na=rtpmap:112 jxsv/90000\n");
    browser.click("#save");
    browser.wait_until(&format!("!$('#editor').open && $('#title').textContent === '{name}'"));
    browser.fill("#filter", "onerror");
    browser.wait_until("[...$('#rows').rows].filter((row) => !row.hidden).length === 1");
    browser.wait_until("$('#rows').innerText.includes('320×180p50') && document.images.length === 0");

    // Someone else changes the stream while the form is open.
    for is_overtaken in [true, false] {
        browser.click("#edit");
        browser.wait_until("$('#editor').open");
        if is_overtaken {
            let mut table = http.stream(name)["config"].take();
            table["ssrc"] = 6.into();
            http.with("Authorization: Bearer sesame").put(name, &table).is(200, "");
        }
        browser.click("[name=mode] option:nth-child(2)");
        browser.click("#save");
        if is_overtaken {
            browser.wait_until("$('#refusal').innerText.includes('someone else')");
            browser.click("#cancel");
        }
    }
    browser.wait_until("$('#rows').innerText.includes('→ codestream')");
    let changed = http.stream(name);
    assert_eq!((&changed["config"]["ssrc"], &changed["mode"]), (&6.into(), &"codestream".into()));
    assert_eq!(changed["config"]["output"][0]["dscp"], 46);
    browser.click("#remove");
    browser.ask("/alert/accept", json!({}));
    browser.wait_until("$('#rows').rows.length === 256 && $('#detail').hidden");
    browser.assert_no_errors(&http);
    gateway.stop("TERM");
}

//! One controller's WebSocket: its commands, its subscriptions, and the notifications that it is sent (IS-12).

use std::collections::BTreeSet;
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{interval, timeout};

use super::StatusService;
use super::commands::{BAD_COMMAND_FORMAT, BUFFER_OVERFLOW, Failure};

const COMMAND: u64 = 0;
const COMMAND_RESPONSE: u64 = 1;
const NOTIFICATION: u64 = 2;
const SUBSCRIPTION: u64 = 3;
const SUBSCRIPTION_RESPONSE: u64 = 4;
const ERROR: u64 = 5;

/// A controller that answers no ping in this time, or takes no message, is gone.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// Once the responses to one message are this long, its further commands are refused.
const MAX_RESPONSE_BYTES: usize = 4 << 20;

pub(super) async fn serve(status: &StatusService, mut socket: WebSocket) {
    let (mut notifications, mut subscriptions) = (status.notifications.subscribe(), BTreeSet::new());
    let (mut pings, mut silent_intervals) = (interval(PING_INTERVAL), 0);
    pings.reset();
    loop {
        let message = tokio::select! {
            // A command's notifications then leave before the response to the next.
            biased;
            batch = notifications.recv() => {
                let Ok(batch) = batch else { return };
                let is_wanted = |it: &&Value| it["oid"].as_u64().is_some_and(|oid| subscriptions.contains(&oid));
                let wanted = Vec::from_iter(batch.iter().filter(is_wanted));
                if wanted.is_empty() {
                    continue;
                }
                Message::text(json!({ "messageType": NOTIFICATION, "notifications": wanted }).to_string())
            }
            received = socket.recv() => {
                silent_intervals = 0;
                match received {
                    Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                        Message::text(answer(status, &message.into_data(), &mut subscriptions).await)
                    }
                    Some(Ok(_)) => continue,
                    _ => return,
                }
            }
            _ = pings.tick() => {
                silent_intervals += 1;
                Message::Ping(Default::default())
            }
        };
        if silent_intervals > 2 || !matches!(timeout(PING_INTERVAL, socket.send(message)).await, Ok(Ok(()))) {
            return;
        }
    }
}

async fn answer(status: &StatusService, text: &[u8], subscriptions: &mut BTreeSet<u64>) -> String {
    let answer = match serde_json::from_slice::<Value>(text) {
        Err(error) => Err(format!("the message is not JSON: {error}")),
        Ok(message) => match message["messageType"].as_u64() {
            Some(COMMAND) => run_commands(status, &message["commands"]).await,
            Some(SUBSCRIPTION) => subscribe(status, &message["subscriptions"], subscriptions),
            _ => Err("`messageType` must be 0 for commands, or 3 for a subscription".into()),
        },
    };
    answer.unwrap_or_else(|reason| {
        json!({ "messageType": ERROR, "status": BAD_COMMAND_FORMAT, "errorMessage": reason }).to_string()
    })
}

async fn run_commands(status: &StatusService, commands: &Value) -> Result<String, String> {
    let commands = commands.as_array().ok_or("`commands` must be a list")?;
    if !commands.iter().all(|command| command["handle"].as_u64().is_some_and(|it| (1..=65_535).contains(&it)))
    {
        return Err("each command needs a `handle` from 1 to 65535".into());
    }
    let mut responses = String::new();
    for command in commands {
        let result = match responses.len() < MAX_RESPONSE_BYTES {
            true => status.with_device(|device| device.run(command)),
            false => Failure::new(BUFFER_OVERFLOW, "the responses are too long; send fewer commands at once")
                .into(),
        };
        responses.extend((!responses.is_empty()).then_some(','));
        responses += &json!({ "handle": command["handle"], "result": result }).to_string();
        // The HTTP server shares this thread.
        tokio::task::yield_now().await;
    }
    Ok(format!(r#"{{"messageType":{COMMAND_RESPONSE},"responses":[{responses}]}}"#))
}

/// Replaces the subscriptions. Objects that do not exist are left out.
fn subscribe(
    status: &StatusService,
    oids: &Value,
    subscriptions: &mut BTreeSet<u64>,
) -> Result<String, String> {
    let oids = Vec::<i64>::deserialize(oids).map_err(|_| "`subscriptions` must be a list of oids")?;
    let oids = oids.into_iter().filter_map(|oid| u64::try_from(oid).ok());
    *subscriptions =
        status.with_device(|device| oids.filter(|oid| device.objects.contains_key(oid)).collect());
    Ok(json!({ "messageType": SUBSCRIPTION_RESPONSE, "subscriptions": subscriptions }).to_string())
}

//! IS-05: staging, and activation at once or at a set time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use control::Refusal;
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::warn;

use crate::catalogue::Key;
use crate::node::Node;
use crate::parameters::Settings;
use crate::tai;

/// The longest that the scheduler sleeps, so that it follows a clock that is set.
const NAP: Duration = Duration::from_secs(1);
/// At making a salvo one change. Each checks the whole configuration.
const MOST_TRIES: usize = 32;

#[derive(Clone, Copy, PartialEq, Deserialize, serde::Serialize)]
enum When {
    #[serde(rename = "activate_immediate")]
    Immediate,
    #[serde(rename = "activate_scheduled_absolute")]
    Absolute,
    #[serde(rename = "activate_scheduled_relative")]
    Relative,
}

#[derive(Clone)]
struct Activation {
    when: When,
    requested: Option<String>,
    time: Duration,
}

impl Activation {
    /// None if the mode is null.
    fn read(wish: &Value, now: Duration) -> Result<Option<Self>, Refusal> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Wish {
            #[serde(deserialize_with = "Option::deserialize")]
            mode: Option<When>,
            requested_time: Option<String>,
        }
        let Wish { mode, requested_time } =
            Wish::deserialize(wish).map_err(|error| Refusal::invalid(format!("`activation`: {error}")))?;
        let time = || {
            requested_time
                .as_deref()
                .and_then(tai::parse)
                .ok_or(Refusal::invalid("`requested_time` must be seconds:nanoseconds"))
        };
        let (when, time) = match mode {
            None => return Ok(None),
            Some(when @ When::Immediate) => return Ok(Some(Self { when, requested: None, time: now })),
            Some(when @ When::Absolute) => (when, time()?.max(now)),
            Some(when @ When::Relative) => (when, now + time()?),
        };
        Ok(Some(Self { when, requested: requested_time, time }))
    }
}

fn activation_json(activation: Option<&Activation>) -> Value {
    json!({
        "mode": activation.map(|it| it.when),
        "requested_time": activation.and_then(|it| it.requested.as_ref()),
        "activation_time": activation.map(|it| tai::format(it.time)),
    })
}

/// What is kept of a sender or receiver beside the gateway's own state.
#[derive(Default)]
struct Endpoint {
    /// With what was active then. If that changes by another way, what was staged is given up.
    staged: Option<(Settings, Settings)>,
    pending: Option<Activation>,
    last: Option<Activation>,
}

#[derive(Default)]
pub(crate) struct Connections(HashMap<Key, Endpoint>);

impl Connections {
    fn staged(&self, key: &Key, active: Settings) -> Settings {
        let kept = self
            .0
            .get(key)
            .and_then(|endpoint| Some((endpoint.staged.as_ref()?, endpoint.pending.is_some())));
        kept.filter(|((_, base), is_pending)| *is_pending || *base == active)
            .map_or(active, |((staged, _), _)| staged.clone())
    }
}

/// Settings that are to become active.
struct Step {
    key: Key,
    stream: String,
    settings: Settings,
    activation: Activation,
}

type Outcome = Result<(StatusCode, Value), Refusal>;

impl Node {
    pub(crate) async fn staged(&self, key: &Key) -> Result<Value, Refusal> {
        let connections = self.connections.lock().await;
        let pending = connections.0.get(key).and_then(|endpoint| endpoint.pending.as_ref());
        Ok(connections.staged(key, self.settings(key)?.1).to_json(activation_json(pending)))
    }

    pub(crate) async fn active(&self, key: &Key) -> Result<Value, Refusal> {
        let connections = self.connections.lock().await;
        Ok(self
            .settings(key)?
            .1
            .to_json(activation_json(connections.0.get(key).and_then(|endpoint| endpoint.last.as_ref()))))
    }

    /// Each has its own outcome. It runs to its end even if the client leaves.
    pub(crate) async fn patch(self: Arc<Self>, patches: Vec<(Key, Value)>) -> Result<Vec<Outcome>, Refusal> {
        let work = async move {
            let mut connections = self.connections.lock().await;
            let (mut outcomes, mut steps) = (Vec::new(), Vec::new());
            // One for all, so that equal relative times fall due together.
            let now = self.now();
            for (key, patch) in patches {
                let staged = self.stage(&mut connections, key, &patch, now);
                outcomes.push(staged.map(|(answer, step)| {
                    steps.extend(step.map(|step| (outcomes.len(), step)));
                    answer
                }));
            }
            let (places, steps): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
            for (place, done) in places.into_iter().zip(self.activate(&mut connections, steps).await) {
                if let Err(refusal) = done {
                    outcomes[place] = Err(refusal);
                }
            }
            self.rescheduled.notify_one();
            outcomes
        };
        tokio::spawn(work)
            .await
            .map_err(|error| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    }

    /// Gives the answer, and what must be activated for that to be true.
    fn stage(
        &self,
        connections: &mut Connections,
        key: Key,
        patch: &Value,
        now: Duration,
    ) -> Result<((StatusCode, Value), Option<Step>), Refusal> {
        let (stream, active) = self.settings(&key)?;
        let patch = patch.as_object().ok_or(Refusal::invalid("the parameters must be a JSON object"))?;
        let activation = patch.get("activation").map(|wish| Activation::read(wish, now)).transpose()?;
        let mut settings = connections.staged(&key, active.clone());
        let endpoint = connections.0.entry(key.clone()).or_default();
        if endpoint.pending.is_some() && !matches!(activation, Some(None)) {
            return Err(Refusal::new(
                StatusCode::LOCKED,
                "an activation is scheduled; first cancel it with a null `mode`",
            ));
        }
        settings.patch(patch, &stream)?;
        let activation = activation.flatten();
        let answer = settings.to_json(activation_json(activation.as_ref()));
        if let Some(activation) = activation.clone().filter(|it| it.when == When::Immediate) {
            return Ok((
                (StatusCode::OK, answer),
                Some(Step { key, stream: stream.name.clone(), settings, activation }),
            ));
        }
        let status = if activation.is_some() { StatusCode::ACCEPTED } else { StatusCode::OK };
        (endpoint.staged, endpoint.pending) = (Some((settings, active)), activation);
        Ok(((status, answer), None))
    }

    /// All that fit together are one change, so that a salvo can swap two streams' addresses. The rest follow singly.
    async fn activate(&self, connections: &mut Connections, steps: Vec<Step>) -> Vec<Result<(), Refusal>> {
        let done = self.apply_together(&steps).await;
        let mut outcomes = Vec::new();
        for step in steps {
            let outcome = if done.contains(&step.stream) { Ok(()) } else { self.apply(&[&step]).await };
            if outcome.is_ok()
                && let Ok((_, active)) = self.settings(&step.key)
            {
                let endpoint = connections.0.entry(step.key.clone()).or_default();
                endpoint.last = Some(step.activation);
                // The same bulk request may have gone on to schedule another.
                if endpoint.pending.is_none() {
                    endpoint.staged = Some((step.settings, active));
                }
                self.with_catalogue(|catalogue, report| catalogue.touch(&step.key, report));
            }
            outcomes.push(outcome);
        }
        outcomes
    }

    /// Leaves out the streams that a refusal names, and tries again. Returns those that it has changed.
    async fn apply_together(&self, steps: &[Step]) -> HashSet<String> {
        let mut steps: Vec<_> = steps.iter().collect();
        for _ in 0..MOST_TRIES {
            if steps.len() < 2 {
                break;
            }
            let Err(refusal) = self.apply(&steps).await else {
                return steps.iter().map(|step| step.stream.clone()).collect();
            };
            let (reason, count) = (refusal.to_string(), steps.len());
            steps.retain(|step| !reason.contains(&format!("stream `{}`", step.stream)));
            if steps.len() == count {
                break;
            }
        }
        HashSet::new()
    }

    async fn apply(&self, steps: &[&Step]) -> Result<(), Refusal> {
        let steps: Vec<_> = steps.iter().map(|step| (step.stream.clone(), step.settings.clone())).collect();
        let sent_to: HashMap<_, _> = self.with_catalogue(|_, report| {
            let streams = report.streams.iter().map(|stream| &stream.config);
            streams
                .flat_map(|it| it.outputs.iter().map(|output| (output.address.0, it.name.clone())))
                .collect()
        });
        let edit = move |stream: &config::Stream| {
            let (mut table, mut own) =
                (stream.table.clone(), steps.iter().filter(|step| step.0 == stream.name).peekable());
            let is_touched = own.peek().is_some();
            let is_taken = |address| sent_to.get(&address).is_some_and(|name| *name != stream.name);
            own.try_for_each(|(_, settings)| settings.write(stream, &mut table, is_taken))?;
            Ok(is_touched.then_some(table))
        };
        self.service.work(move |steward| steward.edit(edit)).await
    }

    /// Carries out scheduled activations. Those that are due together are one salvo.
    pub(crate) async fn keep_schedule(self: Arc<Self>) {
        loop {
            let mut connections = self.connections.lock().await;
            self.with_catalogue(|catalogue, _| {
                connections.0.retain(|key, _| catalogue.resources.contains_key(key))
            });
            let (now, mut steps) = (self.now(), Vec::new());
            for (key, endpoint) in &mut connections.0 {
                if let Some(activation) = endpoint.pending.take_if(|pending| pending.time <= now)
                    && let Some((settings, _)) = endpoint.staged.clone()
                    && let Ok((stream, _)) = self.settings(key)
                {
                    let activation = Activation { time: now, ..activation };
                    steps.push(Step { key: key.clone(), stream: stream.name.clone(), settings, activation });
                }
            }
            for refusal in self.activate(&mut connections, steps).await.into_iter().filter_map(Result::err) {
                warn!("NMOS: a scheduled activation is refused: {refusal}");
            }
            let next =
                connections.0.values().filter_map(|endpoint| Some(endpoint.pending.as_ref()?.time)).min();
            drop(connections);
            let pause = next.map_or(NAP, |next| next.saturating_sub(self.now()).min(NAP));
            let _ = tokio::time::timeout(pause, self.rescheduled.notified()).await;
        }
    }
}

//! IS-05: staging, and activation at once or at a set time.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use control::ApiError;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify};
use tracing::warn;

use crate::catalogue::Key;
use crate::parameters::Settings;
use crate::state::NodeState;
use crate::status::StatusService;
use crate::tai;

/// The longest that the scheduler sleeps, so that it follows a clock that is set.
const MAX_SLEEP: Duration = Duration::from_secs(1);
/// If a bulk request fails this many times as one change, its items are applied one by one. Each attempt checks
/// the whole configuration.
const MAX_ATTEMPTS: usize = 32;

#[derive(Clone, Copy, PartialEq, Deserialize, serde::Serialize)]
enum ActivationMode {
    #[serde(rename = "activate_immediate")]
    Immediate,
    #[serde(rename = "activate_scheduled_absolute")]
    Absolute,
    #[serde(rename = "activate_scheduled_relative")]
    Relative,
}

#[derive(Clone)]
struct Activation {
    when: ActivationMode,
    requested: Option<String>,
    time: Duration,
    /// The address that has asked for it.
    by: IpAddr,
}

impl Activation {
    /// Reads the `activation` object of a PATCH. There is no activation if its mode is null.
    fn read(requested: &Value, now: Duration, by: IpAddr) -> Result<Option<Self>, ApiError> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Requested {
            #[serde(deserialize_with = "Option::deserialize")]
            mode: Option<ActivationMode>,
            requested_time: Option<String>,
        }
        let Requested { mode, requested_time } = Requested::deserialize(requested)
            .map_err(|error| ApiError::invalid(format!("`activation`: {error}")))?;
        let time = || {
            requested_time
                .as_deref()
                .and_then(tai::parse)
                .ok_or(ApiError::invalid("`requested_time` must be seconds:nanoseconds"))
        };
        let (when, time) = match mode {
            None => return Ok(None),
            Some(when @ ActivationMode::Immediate) => {
                return Ok(Some(Self { when, requested: None, time: now, by }));
            }
            Some(when @ ActivationMode::Absolute) => (when, time()?.max(now)),
            Some(when @ ActivationMode::Relative) => (when, now + time()?),
        };
        Ok(Some(Self { when, requested: requested_time, time, by }))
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
    /// What is staged, and what was active at that time. If the stream is changed in another way, the staged
    /// settings are given up.
    staged: Option<(Settings, Settings)>,
    pending: Option<Activation>,
    last: Option<Activation>,
}

#[derive(Default)]
struct Endpoints(HashMap<Key, Endpoint>);

impl Endpoints {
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
struct PendingActivation {
    key: Key,
    stream: String,
    settings: Settings,
    activation: Activation,
}

type Outcome = Result<(StatusCode, Value), ApiError>;

/// The Connection API of one node.
pub(crate) struct Connections {
    pub(crate) node: Arc<NodeState>,
    pub(crate) status: Arc<StatusService>,
    /// This lock is held for the whole of an activation, so that no request sees one half done.
    endpoints: Mutex<Endpoints>,
    rescheduled: Notify,
}

impl Connections {
    pub(crate) fn new(node: Arc<NodeState>) -> Self {
        Self {
            status: Arc::new(StatusService::new(node.clone())),
            node,
            endpoints: Mutex::default(),
            rescheduled: Notify::new(),
        }
    }

    pub(crate) async fn staged(&self, key: &Key) -> Result<Value, ApiError> {
        let endpoints = self.endpoints.lock().await;
        let pending = endpoints.0.get(key).and_then(|endpoint| endpoint.pending.as_ref());
        Ok(endpoints.staged(key, self.node.settings(key)?.1).to_json(activation_json(pending)))
    }

    pub(crate) async fn active(&self, key: &Key) -> Result<Value, ApiError> {
        let endpoints = self.endpoints.lock().await;
        Ok(self
            .node
            .settings(key)?
            .1
            .resolved()
            .to_json(activation_json(endpoints.0.get(key).and_then(|endpoint| endpoint.last.as_ref()))))
    }

    /// Stages each patch, activates those that are immediate, and returns an outcome for each. This runs to its end
    /// even if the client leaves.
    pub(crate) async fn patch(
        self: Arc<Self>,
        patches: Vec<(Key, Value)>,
        by: IpAddr,
    ) -> Result<Vec<Outcome>, ApiError> {
        let work = async move {
            let mut endpoints = self.endpoints.lock().await;
            let (mut outcomes, mut activations) = (Vec::new(), Vec::new());
            // All items share one time, so that equal relative times fall due together.
            let now = self.node.now();
            for (key, patch) in patches {
                let staged = self.stage(&mut endpoints, key, &patch, now, by);
                outcomes.push(staged.map(|(answer, item)| {
                    activations.extend(item.map(|item| (outcomes.len(), item)));
                    answer
                }));
            }
            let (places, activations): (Vec<_>, Vec<_>) = activations.into_iter().unzip();
            for (place, done) in places.into_iter().zip(self.activate(&mut endpoints, activations).await) {
                if let Err(error) = done {
                    outcomes[place] = Err(error);
                }
            }
            self.rescheduled.notify_one();
            outcomes
        };
        tokio::spawn(work)
            .await
            .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    }

    /// Returns the answer to a PATCH, and the activation that must succeed before that answer is sent.
    fn stage(
        &self,
        endpoints: &mut Endpoints,
        key: Key,
        patch: &Value,
        now: Duration,
        by: IpAddr,
    ) -> Result<((StatusCode, Value), Option<PendingActivation>), ApiError> {
        let (stream, active) = self.node.settings(&key)?;
        let patch = patch.as_object().ok_or(ApiError::invalid("the parameters must be a JSON object"))?;
        let activation =
            patch.get("activation").map(|requested| Activation::read(requested, now, by)).transpose()?;
        let mut settings = endpoints.staged(&key, active.clone());
        let endpoint = endpoints.0.entry(key.clone()).or_default();
        if endpoint.pending.is_some() && !matches!(activation, Some(None)) {
            return Err(ApiError::new(
                StatusCode::LOCKED,
                "an activation is scheduled; first cancel it with a null `mode`",
            ));
        }
        settings.patch(patch, &stream)?;
        let activation = activation.flatten();
        let answer = settings.to_json(activation_json(activation.as_ref()));
        if let Some(activation) = activation.clone().filter(|it| it.when == ActivationMode::Immediate) {
            return Ok((
                (StatusCode::OK, answer),
                Some(PendingActivation { key, stream: stream.name.clone(), settings, activation }),
            ));
        }
        let status = if activation.is_some() { StatusCode::ACCEPTED } else { StatusCode::OK };
        (endpoint.staged, endpoint.pending) = (Some((settings, active)), activation);
        Ok(((status, answer), None))
    }

    /// Applies the activations that fit together as one change, so that a bulk request can swap two streams'
    /// addresses.
    /// The rest are then tried one by one.
    async fn activate(
        &self,
        endpoints: &mut Endpoints,
        activations: Vec<PendingActivation>,
    ) -> Vec<Result<(), ApiError>> {
        let done = self.apply_together(&activations).await;
        let mut outcomes = Vec::new();
        for item in activations {
            let outcome = if done.contains(&item.stream) { Ok(()) } else { self.apply(&[&item]).await };
            if outcome.is_ok()
                && let Ok((_, active)) = self.node.settings(&item.key)
            {
                let endpoint = endpoints.0.entry(item.key.clone()).or_default();
                endpoint.last = Some(item.activation);
                // A later item of the same bulk request may have scheduled another activation.
                if endpoint.pending.is_none() {
                    endpoint.staged = Some((item.settings, active));
                }
                self.node.with_catalogue(|catalogue, report| catalogue.touch(&item.key, report));
                self.status.note_activation(&item.key);
            }
            outcomes.push(outcome);
        }
        outcomes
    }

    /// After each refusal, leaves out the streams at fault and tries again. Returns the streams that it has changed.
    async fn apply_together(&self, activations: &[PendingActivation]) -> HashSet<String> {
        let mut activations: Vec<_> = activations.iter().collect();
        for _ in 0..MAX_ATTEMPTS {
            if activations.len() < 2 {
                break;
            }
            let Err(error) = self.apply(&activations).await else {
                return activations.iter().map(|item| item.stream.clone()).collect();
            };
            let (at_fault, count) = (error.streams(), activations.len());
            activations.retain(|item| !at_fault.contains(&item.stream.as_str()));
            if activations.len() == count {
                break;
            }
        }
        HashSet::new()
    }

    async fn apply(&self, activations: &[&PendingActivation]) -> Result<(), ApiError> {
        let by = activations.first().map(|item| item.activation.by);
        let activations: Vec<_> =
            activations.iter().map(|item| (item.stream.clone(), item.settings.clone())).collect();
        let sent_to: HashMap<_, _> = self.node.with_catalogue(|_, report| {
            let streams = report.streams.iter().map(|stream| &stream.config);
            streams
                .flat_map(|it| it.outputs.iter().map(|output| (output.address.0, it.name.clone())))
                .collect()
        });
        // With the state file, the payload type of a routed stream outlasts a restart.
        let payload_types: HashMap<_, _> = self.node.with_catalogue(|_, report| {
            let settled = |stream: &model::StreamReport| {
                let known = stream
                    .description
                    .as_ref()
                    .filter(|it| it.keeps_payload_type || it.basis == model::Basis::Payload)?;
                Some((stream.name.clone(), known.description.payload_type))
            };
            report.streams.iter().filter_map(settled).collect()
        });
        let edit = move |stream: &config::Stream| {
            let (mut table, mut own) =
                (stream.table.clone(), activations.iter().filter(|item| item.0 == stream.name).peekable());
            let is_touched = own.peek().is_some();
            let is_taken = |address| sent_to.get(&address).is_some_and(|name| *name != stream.name);
            table["nmos"]["payload_type"] = payload_types.get(&stream.name).copied().into();
            own.try_for_each(|(_, settings)| settings.write(stream, &mut table, is_taken))?;
            Ok(is_touched.then_some(table))
        };
        self.node.service.work(move |manager| manager.edit_by(by, edit)).await
    }

    /// Carries out scheduled activations. Those that are due together are made as one change.
    pub(crate) async fn keep_schedule(self: Arc<Self>) {
        loop {
            let mut endpoints = self.endpoints.lock().await;
            self.node.with_catalogue(|catalogue, _| {
                endpoints.0.retain(|key, _| catalogue.resources.contains_key(key))
            });
            let (now, mut activations) = (self.node.now(), Vec::new());
            for (key, endpoint) in &mut endpoints.0 {
                if let Some(activation) = endpoint.pending.take_if(|pending| pending.time <= now)
                    && let Some((settings, _)) = endpoint.staged.clone()
                    && let Ok((stream, _)) = self.node.settings(key)
                {
                    let activation = Activation { time: now, ..activation };
                    activations.push(PendingActivation {
                        key: key.clone(),
                        stream: stream.name.clone(),
                        settings,
                        activation,
                    });
                }
            }
            for error in self.activate(&mut endpoints, activations).await.into_iter().filter_map(Result::err)
            {
                warn!("NMOS: a scheduled activation is refused: {error}");
            }
            let next =
                endpoints.0.values().filter_map(|endpoint| Some(endpoint.pending.as_ref()?.time)).min();
            drop(endpoints);
            let pause = next.map_or(MAX_SLEEP, |next| next.saturating_sub(self.node.now()).min(MAX_SLEEP));
            let _ = tokio::time::timeout(pause, self.rescheduled.notified()).await;
        }
    }
}

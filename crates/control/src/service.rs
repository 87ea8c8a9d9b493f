//! What the routes have to work with.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::auth::Auth;
use crate::error::ApiError;
use crate::manager::ConfigManager;

const MAX_WAITING_CHANGES: usize = 64;

/// What the routes have to work with.
#[derive(Clone)]
pub struct Service {
    /// Makes every change, and has the handle to the gateway.
    pub manager: Arc<ConfigManager>,
    /// Decides who may make changes.
    pub auth: Arc<Auth>,
    /// The former name of `manager`.
    #[deprecated(note = "use `manager`")]
    pub steward: Arc<ConfigManager>,
    /// The former name of `auth`.
    #[deprecated(note = "use `auth`")]
    pub guard: Arc<Auth>,
    waiting: Arc<Semaphore>,
    pub(crate) recording: Arc<Semaphore>,
}

impl Service {
    #[expect(deprecated, reason = "the former fields must still be filled")]
    pub(crate) fn new(manager: Arc<ConfigManager>, auth: Auth) -> Self {
        let (auth, waiting) = (Arc::new(auth), Arc::new(Semaphore::new(MAX_WAITING_CHANGES)));
        Self {
            steward: manager.clone(),
            guard: auth.clone(),
            manager,
            auth,
            waiting,
            recording: Arc::new(Semaphore::new(1)),
        }
    }

    /// Runs work that blocks, away from the thread that serves HTTP. The work is finished even if its client leaves.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ConfigManager) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        let permit = self.waiting.clone().try_acquire_owned().map_err(|_| ApiError::Busy)?;
        let manager = self.manager.clone();
        let done = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work(&manager)
        });
        done.await.map_err(ApiError::internal)?
    }
}

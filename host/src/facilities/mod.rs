//! What a host can have around its engine. Each part is behind the Cargo feature of its name.

#[cfg(feature = "admin")]
pub(crate) mod admin;
#[cfg(feature = "cluster")]
pub(crate) mod cluster;
#[cfg(feature = "cluster")]
pub(crate) mod member;
#[cfg(feature = "project")]
pub(crate) mod project;

use std::any::Any;

use plugyard_common::Error;
use plugyard_runtime::{Engine, EngineConfig, StateOptions};

/// What has been asked for.
#[derive(Default)]
pub(crate) struct Facilities {
    #[cfg(feature = "admin")]
    pub(crate) admin: admin::AdminSetup,
    #[cfg(feature = "cluster")]
    pub(crate) cluster: cluster::ClusterSetup,
    #[cfg(feature = "project")]
    pub(crate) project: project::ProjectSetup,
}

/// What has been started. It is to be dropped after the engine.
#[derive(Default)]
pub(crate) struct Running {
    #[cfg(feature = "cluster")]
    pub(crate) cluster: Option<std::sync::Arc<plugyard_cluster::Cluster>>,
    #[cfg(feature = "admin")]
    pub(crate) servers: admin::Servers,
    /// The locks on folders, and what keeps the thread that rebuilds going.
    claims: Vec<Box<dyn Any>>,
}

impl Facilities {
    /// Starts them, and boots an engine. `before_boot` is called when nothing else is left to do.
    pub(crate) fn boot<T>(
        self,
        #[allow(unused_mut, reason = "each part adds to it")] mut config: EngineConfig,
        before_boot: impl FnOnce(&mut Engine) -> Result<T, Error>,
    ) -> Result<(Running, Engine, T), Error> {
        let mut running = Running::default();
        running.claims.push(Box::new(config.state.as_ref().map(StateOptions::claim).transpose()?));
        #[cfg(feature = "project")]
        running.claims.push(Box::new(self.project.open_bundles(&mut config)?));
        #[cfg(feature = "cluster")]
        {
            running.cluster = self.cluster.create(&mut config);
        }
        #[cfg(feature = "project")]
        {
            let builds = self.project.build(&mut config, project::Receiver::of(&running))?;
            running.claims.push(Box::new(builds));
        }
        #[cfg(feature = "cluster")]
        if let Some(cluster) = &running.cluster {
            self.cluster.place(cluster, &mut config)?;
            #[cfg(feature = "admin")]
            {
                running.servers = self.admin.serve(cluster, &mut config)?;
            }
        }
        let mut engine = config.prepare()?;
        #[cfg(feature = "cluster")]
        running.cluster.iter().try_for_each(|cluster| self.cluster.join(cluster))?;
        let result = before_boot(&mut engine)?;
        engine.driver.boot()?;
        #[cfg(feature = "admin")]
        running.servers.announce();
        Ok((running, engine, result))
    }
}

impl Running {
    /// Shuts the other environments down, and says whether one of them has failed the application.
    pub(crate) fn shut_down(&mut self) -> Result<(), Error> {
        #[cfg(feature = "cluster")]
        if let Some(cluster) = self.cluster.take() {
            return cluster.shut_down();
        }
        Ok(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.shut_down());
    }
}

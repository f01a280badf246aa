//! Describes a host, and boots it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use plugyard_api::internal::program::{answered_by, emits};
use plugyard_api::{Cx, Error, Events, Feature, Listener, Provider, Service, Setup};
use plugyard_common::json;
use plugyard_planner::config::{self, Origin};
use plugyard_protocol::{Setting, encode};
use plugyard_runtime::{DEFAULT_CHECKPOINT, EngineConfig, StateOptions};
use serde::Serialize;

use crate::embedder::{link, start_embedder};
use crate::facilities::Facilities;
use crate::program::{Program, setup_by};
use crate::{Controller, Host};

/// Describes a [`Host`], and starts it.
///
/// ```
/// use plugyard::Host;
/// use plugyard_api::prelude::*;
///
/// const COMMANDS: ListSlot<String> = ListSlot::new("commands");
///
/// let host = Host::builder()
///     .program("editor", "1.4.0")
///     .setup(|cx| Ok(COMMANDS.declare(cx)?))
///     .search_path(["/usr/lib/editor", ".editor/plugins"])
///     .start()?;
/// assert!(COMMANDS.items(host.cx())?.is_empty());
/// # Ok::<(), plugyard::Error>(())
/// ```
///
/// # Threads
/// A builder is not `Send`. The thread that makes it becomes the host's main thread.
///
/// # Errors
/// No step fails by itself. [`start`](Self::start) reports the first mistake in any of them.
#[derive(Default)]
#[must_use]
pub struct Builder {
    pub(crate) config: EngineConfig,
    pub(crate) program: Program,
    facilities: Facilities,
    checkpoint: Option<Duration>,
    wake: Option<Box<dyn Fn() + Send + Sync>>,
    mistake: Option<Error>,
}

impl Builder {
    /// Runs the plugins in this folder, in its `feature/` and in its `fixtures/`, and reads the presets there.
    ///
    /// The folder must exist. If two such folders hold the same feature, the higher version runs.
    pub fn folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.config.folders.folders.push(anchored(folder.into()));
        self
    }

    /// Runs the plugins in these folders, such as the system's, the user's and the project's.
    ///
    /// A plugin in a later folder hides those of the same id in earlier ones, whatever their versions, and
    /// later presets are laid over earlier ones. A folder that is missing counts as empty, and a host that
    /// [watches](Self::watch) notices when it is made.
    pub fn search_path(mut self, folders: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let own = &mut self.config.folders;
        for folder in folders.into_iter().map(|folder| anchored(folder.into())) {
            // The project's folder is the user's when the program runs in their home.
            for list in [&mut own.folders, &mut own.search_path] {
                list.retain(|known| *known != folder);
                list.push(folder.clone());
            }
        }
        self
    }

    /// Gives the program an id and a version, so that plugins can require it, as in `requires(editor = "^1")`.
    /// They need that in order to fill its slots and to call its services.
    pub fn program(mut self, id: impl Into<String>, version: impl Into<String>) -> Self {
        self.program.name = Some((id.into(), version.into()));
        self
    }

    /// Calls `setup` as the program's own setup, before the setup of any plugin that requires the program.
    ///
    /// Declare slots and hooks there, and register closures, which take an [`Embedder`](crate::Embedder). If it fails, so does `start`.
    pub fn setup(mut self, setup: impl Fn(&Cx) -> plugyard_api::Result + 'static) -> Self {
        self.program.steps.push((None, Box::new(setup)));
        self
    }

    /// Provides the service `S`, such as `dyn Files`, with `value` answering its calls. Plugins must require the [program](Self::program) to use it.
    pub fn provides<S: Service + ?Sized>(mut self, value: impl Provider<S>) -> Self {
        self.program.steps.push((Some(S::NAME), answered_by(value, Provider::<S>::register)));
        self
    }

    /// Delivers the events `E`, such as `dyn Progress`, to `value`.
    pub fn listens<E: Events + ?Sized>(mut self, value: impl Listener<E>) -> Self {
        self.program.steps.push((None, answered_by(value, Listener::<E>::register)));
        self
    }

    /// Says that the program dispatches the events `E`. They are then in its [interface](Host::interface), and a
    /// plugin with other types for them is skipped at once. Without this, such a plugin makes the dispatch fail.
    pub fn emits<E: Events + ?Sized>(mut self) -> Self {
        self.program.steps.push((None, emits::<E>()));
        self
    }

    /// Runs a feature that is linked into this program, as if its library were in a folder.
    pub fn feature<F: Feature>(self) -> Self {
        self.feature_with(F::setup)
    }

    /// Like [`feature`](Self::feature), with `setup` in place of the feature's own. This is how a
    /// program hands its own objects to a feature.
    pub fn feature_with<F: Feature>(
        self,
        setup: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Self {
        self.linked(F::MANIFEST, setup)
    }

    /// Runs only the features named this way, and what they require.
    pub fn only(mut self, id: impl Into<String>) -> Self {
        self.config.desired.named.push(id.into());
        self
    }

    /// Lays `NAME.config.toml` over `default.config.toml`.
    pub fn preset(mut self, name: impl Into<String>) -> Self {
        self.config.folders.sources.preset = Some(name.into());
        self
    }

    /// Takes settings from those of these variables that are named `PLUGYARD_ID__KEY`. Without
    /// this a host reads no variables; pass `std::env::vars()` for the process's own.
    pub fn variables(mut self, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        self.config.folders.sources.add_variables(variables);
        self
    }

    /// Sets `id.key`, over every other layer.
    pub fn set(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| {
            this.config.folders.sources.assign(path, to_setting(value)?, Origin::Embedder)
        })
    }

    /// Puts a value into the [context](plugyard_api::Caller::context) before any setup.
    pub fn context(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| {
            config::set(&mut this.config.runtime.context, &config::split(path)?, to_setting(value)?)
        })
    }

    /// Follows changes to the folders and the presets. Without this, call [`Host::rescan`].
    pub fn watch(mut self) -> Self {
        self.config.desired.watches = true;
        self
    }

    /// Makes a skipped or failed feature an error of `start`, `run` and `pump`.
    pub fn strict(mut self) -> Self {
        self.config.desired.is_strict = true;
        self
    }

    /// Keeps the features' `keep_state` values in this folder, across restarts. `start` fails if another host uses it.
    pub fn state(mut self, folder: impl Into<PathBuf>) -> Self {
        self.config.state =
            Some(StateOptions { folder: anchored(folder.into()), checkpoint: DEFAULT_CHECKPOINT });
        self
    }

    /// Sets how often the [state](Self::state) is written. It is also written at each reload and at shutdown. The default is 30 seconds.
    pub fn checkpoint(mut self, interval: Duration) -> Self {
        self.checkpoint = Some(interval);
        self
    }

    /// Keeps the private copies of libraries in this folder, and not in the temporary one.
    pub fn copies_in(mut self, folder: impl Into<PathBuf>) -> Self {
        self.config.libraries.copies = Some(anchored(folder.into()));
        self
    }

    /// Sets how long to wait for the calls that a stopping feature is answering, and then for its tasks.
    /// The default is 5 seconds.
    pub fn stop_timeout(mut self, timeout: Duration) -> Self {
        self.config.runtime.stop_timeout = timeout;
        self
    }

    /// Sets how long one call may keep the main thread before the host logs a warning. The default is 5 seconds.
    pub fn watchdog(mut self, timeout: Duration) -> Self {
        self.config.runtime.watchdog = timeout;
        self
    }

    /// Calls `wake`, from any thread, whenever there is something new to [`pump`](Host::pump).
    pub fn on_wake(mut self, wake: impl Fn() + Send + Sync + 'static) -> Self {
        self.wake = Some(Box::new(wake));
        self
    }

    /// Returns a [`Controller`], with which other threads can reach the host even while it boots.
    pub fn controller(&self) -> Controller {
        Controller(self.config.controller())
    }

    /// Boots the host on this thread. When this returns, every feature that can run is running.
    ///
    /// Fails if a folder or a config file cannot be read, if a server cannot be opened, or if the program's own setup fails.
    /// A skipped plugin is an error only for a [strict](Self::strict) host.
    pub fn start(self) -> Result<Host, Error> {
        let Self { mut config, program, facilities, checkpoint, wake, mistake } = self;
        #[cfg(feature = "cluster")]
        if facilities.cluster.is_wanted || !config.desired.isolated.is_empty() {
            crate::serve_if_child();
        }
        mistake.map_or(Ok(()), Err)?;
        config
            .state
            .iter_mut()
            .for_each(|state| state.checkpoint = checkpoint.unwrap_or(state.checkpoint));
        let (id, controller) =
            (program.name.as_ref().map(|(id, _)| id.clone()), config.controller());
        // So that `only` does not leave it out.
        config.desired.enabled.extend(id.clone());
        let setup = setup_by(program.link_into(&mut config.libraries)?);
        wake.into_iter().for_each(|wake| controller.on_wake(wake));
        let (facilities, engine, cx) =
            facilities.boot(config, |engine| start_embedder(engine, setup))?;
        let host = Host {
            engine,
            cx,
            controller: Controller(controller),
            wait_limit: None,
            program: id,
            facilities,
        };
        let failure = host
            .status()
            .skipped
            .into_iter()
            .find(|own| own.id.is_some() && own.id == host.program);
        failure.map_or(Ok(host), |own| {
            Err(Error::new(
                crate::ErrorKind::Failed,
                format_args!("the program cannot start: {}", own.reason),
            ))
        })
    }

    pub(crate) fn linked<F: Feature>(
        self,
        manifest: &str,
        setup: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Self {
        self.attempt(|this| {
            this.config.libraries.linked.push(link(manifest, setup)?);
            Ok(())
        })
    }

    pub(crate) fn attempt(mut self, step: impl FnOnce(&mut Self) -> Result<(), Error>) -> Self {
        if let Err(error) = step(&mut self) {
            self.mistake.get_or_insert(error);
        }
        self
    }
}

#[cfg(feature = "project")]
impl Builder {
    /// Builds the plugin crates under this folder with Cargo, runs them, and builds and reloads them on each save.
    ///
    /// The compiler's messages go to standard error, and after an error the last good build keeps running.
    /// It also counts as a [`folder`](Self::folder) that is [watched](Self::watch).
    pub fn rebuild_on_save(mut self, folder: impl Into<PathBuf>) -> Self {
        let folder = self.facilities.project.sources.insert(anchored(folder.into())).clone();
        self.folder(folder).watch()
    }

    /// Runs a bundle from `plugyard build`, with its defaults. `start` fails if it has changed since it was built.
    pub fn bundle(mut self, folder: impl Into<PathBuf>) -> Self {
        let folder = anchored(folder.into());
        self.facilities.project.bundles.push(folder.clone());
        self.folder(folder)
    }
}

#[cfg(feature = "cluster")]
impl Builder {
    /// Runs this plugin in a process of its own, which is started again if it crashes. See
    /// [`serve_if_child`](crate::serve_if_child).
    pub fn isolate(mut self, id: impl Into<String>) -> Self {
        self.config.desired.isolated.insert(id.into());
        self
    }

    /// Sets how long the main thread waits for an event or a call of an isolated plugin. The default is 1 second.
    pub fn isolate_timeout(mut self, timeout: Duration) -> Self {
        self.facilities.cluster.isolate_timeout = Some(timeout);
        self
    }

    /// Sets how many times in a row a child process is started again. The default is 10.
    pub fn max_restarts(mut self, limit: u32) -> Self {
        self.facilities.cluster.max_restarts = Some(limit);
        self
    }

    /// Also runs the environments other than `main` that the plugins list, each in this mode.
    pub fn environments(mut self, mode: crate::Mode) -> Self {
        (self.facilities.cluster.is_wanted, self.facilities.cluster.mode) = (true, mode);
        self
    }

    /// Like [`environments`](Self::environments), but sets the mode of the one environment of this name.
    pub fn environment_mode(mut self, name: impl Into<String>, mode: crate::Mode) -> Self {
        self.facilities.cluster.is_wanted = true;
        self.facilities.cluster.modes.insert(name.into(), mode);
        self
    }

    /// Sets how many instances a multi environment has. The default is 2.
    pub fn instances(mut self, name: impl Into<String>, count: u8) -> Self {
        self.facilities.cluster.instances.insert(name.into(), count);
        self
    }

    /// Chooses the candidate of a contextual environment.
    pub fn choose(mut self, name: impl Into<String>, candidate: impl Into<String>) -> Self {
        self.config.desired.choices.insert(name.into(), candidate.into());
        self
    }

    /// Sets how long to wait for a call to another environment. The default is 5 seconds.
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.facilities.cluster.call_timeout = Some(timeout);
        self
    }

    /// Runs only `environment`, such as `main`, and finds the others of `application` on this NATS server.
    #[cfg(feature = "nats")]
    pub fn nats(
        mut self,
        url: impl Into<String>,
        application: impl Into<String>,
        environment: impl Into<String>,
    ) -> Self {
        let cluster = &mut self.facilities.cluster;
        (cluster.is_wanted, cluster.stands_alone, cluster.nats) =
            (true, true, Some((url.into(), application.into())));
        self.config.desired.here.address = environment.into();
        self
    }
}

/// Each of these methods serves the whole application, so it also starts the other [environments](Self::environments).
#[cfg(feature = "admin")]
impl Builder {
    /// Opens the control socket, so that `plugyard status`, `reload` and the other commands find this host.
    pub fn control_socket(mut self) -> Self {
        (self.facilities.cluster.is_wanted, self.facilities.admin.control) = (true, Some(None));
        self
    }

    /// Opens the control socket at this path. Give the commands the same path with `--control`.
    pub fn control_socket_at(mut self, path: impl Into<PathBuf>) -> Self {
        (self.facilities.cluster.is_wanted, self.facilities.admin.control) =
            (true, Some(Some(anchored(path.into()))));
        self
    }

    /// Serves the dashboard, as on `([127, 0, 0, 1], 0)` for a free port. Its [link](Host::dashboard_link) is
    /// logged, or printed if nothing shows the log.
    pub fn dashboard(mut self, address: impl Into<std::net::SocketAddr>) -> Self {
        let Facilities { admin, cluster, .. } = &mut self.facilities;
        (cluster.is_wanted, cluster.has_dashboard, admin.dashboard) =
            (true, true, Some(address.into()));
        self.config.runtime.measures_time = true;
        self
    }

    /// Serves the pages of the browser environments.
    pub fn pages(mut self, address: impl Into<std::net::SocketAddr>) -> Self {
        (self.facilities.cluster.is_wanted, self.facilities.admin.pages) =
            (true, Some(Some(address.into())));
        self
    }

    /// Serves `/metrics` for Prometheus, `/healthz` and `/readyz`.
    pub fn metrics(mut self, address: impl Into<std::net::SocketAddr>) -> Self {
        (self.facilities.cluster.is_wanted, self.facilities.admin.metrics) =
            (true, Some(address.into()));
        self.config.runtime.measures_time = true;
        self
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("folders", &self.config.folders.folders)
            .finish_non_exhaustive()
    }
}

/// Any plugin can change the working directory. Links are not followed, since they may be swapped.
fn anchored(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

fn to_setting(value: impl Serialize) -> Result<Setting, Error> {
    Ok(json::setting_from_payload(&encode(&value)?)?)
}

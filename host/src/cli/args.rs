//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use plugyard::Mode;
use plugyard::app::{self, Dashboard, LogFilter, Options, TraceDetail, is_valid_id};

const EXAMPLES: &str = "\
Examples:
  plugyard new greeter           make a plugin crate
  plugyard start greeter         build it, run it, and reload it on every save
  plugyard run plugins/          run a folder of built libraries
  plugyard build --out dist      make a bundle, for `plugyard run dist` anywhere
  plugyard status                see what the running host is doing";

/// Builds an application out of separately compiled Rust plugins, and reloads them as it runs
#[derive(Debug, Parser)]
#[command(name = "plugyard", version, after_help = EXAMPLES)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub(super) command: Command,
    #[command(flatten)]
    pub(super) shared: Shared,
}

#[derive(Debug, Args)]
pub(super) struct Shared {
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// The control socket [default: found from the folder]
    #[arg(long, global = true, value_name = "PATH")]
    pub(super) control: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Run a folder of libraries and follow changes to it, or run a bundle
    #[command(
        after_help = "Example:\n  plugyard run plugins --config production --set http.address=0.0.0.0:80"
    )]
    Run {
        /// The folder
        dir: PathBuf,
        #[command(flatten)]
        hosting: Hosting,
    },
    /// Build the plugin crates in a folder, run them, and rebuild and reload on save
    #[command(after_help = "Example:\n  plugyard start plugins --feature stats --open")]
    Start {
        /// The folder. Libraries and presets in it count as for `run`
        #[arg(default_value = ".")]
        dir: PathBuf,
        #[command(flatten)]
        hosting: Hosting,
    },
    /// Compile the plugin crates in a folder for release, and write a bundle that runs anywhere
    #[command(
        after_help = "Example:\n  plugyard build plugins --out dist --feature stats --single-feature"
    )]
    Build {
        /// The folder. Libraries and presets in it count as for `run`
        #[arg(default_value = ".")]
        dir: PathBuf,
        #[command(flatten)]
        bundling: Bundling,
    },
    /// Make a plugin crate in ./NAME
    #[command(
        after_help = "Examples:\n  plugyard new greeter\n  plugyard new shop-contract --contract"
    )]
    New {
        /// Its id
        name: String,
        /// Make a contract crate, for plugins to share
        #[arg(long)]
        contract: bool,
        /// Make a program that runs plugins
        #[arg(long, conflicts_with = "contract")]
        program: bool,
    },
    /// Give a workspace this command's copy of the Plugyard crates, as after a clone or an upgrade
    #[command(after_help = "Example:\n  git clone URL greeter\n  plugyard sdk greeter")]
    Sdk {
        /// The workspace, or a folder in it
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Show what would run, in which order, and what would be skipped. No plugin code runs
    #[command(after_help = "Example:\n  plugyard check plugins --json")]
    Check(PlanFlags),
    /// Draw the dependencies of what would run. No plugin code runs
    #[command(
        after_help = "Example:\n  plugyard graph plugins --format dot | dot -Tsvg > graph.svg"
    )]
    Graph {
        #[command(flatten)]
        flags: PlanFlags,
        /// How to draw it
        #[arg(long, value_enum, default_value = "tree")]
        format: GraphFormat,
    },
    /// Show a library's manifest. No plugin code runs
    #[command(after_help = "Example:\n  plugyard inspect target/debug/libgreeter.so")]
    Inspect {
        /// The library
        file: PathBuf,
    },
    /// Show what changed between two builds of a plugin. It loads the libraries, and runs their setup
    ///
    /// It compares their contracts, state and settings, and says whether NEW can replace OLD. It exits
    /// with 1 if NEW cannot, although its version number says that it can.
    ///
    /// Each setup runs in a child process, in an empty temporary folder, with no other plugin.
    #[command(
        after_help = "Example:\n  plugyard compat deployed/libstats.so target/release/libstats.so"
    )]
    Compat {
        /// The library that is in use, or the .json file with the interface of a program
        old: PathBuf,
        /// The one that is to replace it
        #[arg(required_unless_present = "program", conflicts_with = "program")]
        new: Option<PathBuf>,
        /// Show whether the one library fits the program that has written this interface
        #[arg(long, value_name = "FILE")]
        program: Option<PathBuf>,
        /// Set one key for both setups; may be repeated
        #[arg(long, value_name = "ID.KEY=VALUE", value_parser = assignment)]
        set: Vec<(String, String)>,
    },
    /// Show every setting, and where it came from
    ///
    /// Without flags, a host that is running the folder is asked for the settings in effect.
    /// Otherwise the plugins are loaded for their defaults, but none is set up.
    #[command(after_help = "Example:\n  plugyard config plugins --config production")]
    #[command(mut_arg("dir", |dir| dir.required(false).default_value(".")))]
    #[command(mut_arg("program", |program| program.hide(true)))]
    Config(PlanFlags),
    #[command(flatten)]
    Remote(Request),
    /// Print a shell's completions for this command
    #[command(
        after_help = "Example:\n  plugyard completions bash > ~/.local/share/bash-completion/completions/plugyard"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum Request {
    /// Show how a running host's features are doing
    #[command(after_help = "Example:\n  plugyard status plugins")]
    Status(WhichFolder),
    /// List a running host's events and methods
    #[command(after_help = "Example:\n  plugyard describe plugins")]
    Describe(WhichFolder),
    /// Dispatch an event in a running host, and wait for its listeners
    #[command(
        after_help = "Example:\n  plugyard emit on_visited '{\"slug\": \"rust\", \"at\": 0}'"
    )]
    Emit {
        /// `Trait.on_event`, or just `on_event`
        event: String,
        /// A JSON object, by name, or a list, by position; `-` reads it from standard input
        arguments: Option<String>,
        #[command(flatten)]
        host: Which,
    },
    /// Call a service in a running host, and print the result as JSON
    #[command(after_help = "Example:\n  plugyard call stats visits '{\"slug\": \"rust\"}'")]
    Call {
        /// The feature that provides it
        feature: String,
        /// `Trait.method`, or just `method`
        method: String,
        /// A JSON object, by name, or a list, by position; `-` reads it from standard input
        arguments: Option<String>,
        /// Where to call it [default: the first environment that has it]
        #[arg(long, value_name = "NAME", value_parser = address)]
        env: Option<String>,
        #[command(flatten)]
        host: Which,
    },
    /// Load a feature's file again, changed or not, and take in any other change
    #[command(after_help = "Example:\n  plugyard reload stats --fresh")]
    Reload {
        /// The feature, and any others to reload in the same transaction
        #[arg(value_name = "ID", required = true)]
        ids: Vec<String>,
        /// Drop the state
        #[arg(long)]
        fresh: bool,
        #[command(flatten)]
        host: Which,
    },
    /// Start a feature that is disabled, has failed or crashed, or is a fixture
    #[command(after_help = "Example:\n  plugyard enable stats")]
    Enable {
        /// The feature
        id: String,
        #[command(flatten)]
        host: Which,
    },
    /// Stop a feature and its dependents, and keep their state
    #[command(after_help = "Example:\n  plugyard disable stats")]
    Disable {
        /// The feature
        id: String,
        #[command(flatten)]
        host: Which,
    },
}

#[derive(Debug, Args)]
pub(super) struct Bundling {
    /// The bundle's folder: new, empty, or an earlier bundle
    #[arg(long, value_name = "DIR")]
    pub(super) out: PathBuf,
    /// Keep only what --feature needs
    #[arg(long)]
    pub(super) single_feature: bool,
    /// What the bundle runs unless it is told otherwise; may be repeated
    #[arg(long, value_name = "ID")]
    pub(super) feature: Vec<String>,
    /// The preset that it runs with unless it is told otherwise
    #[arg(long, value_name = "NAME")]
    pub(super) config: Option<String>,
    /// Its candidate for a contextual environment; may be repeated
    #[arg(long, value_name = "ENV=CANDIDATE", value_parser = choice)]
    pub(super) choose: Vec<(String, String)>,
}

#[derive(Debug, Args)]
pub(super) struct Which {
    /// The host's folder [default: the current one, or else the only host]
    #[arg(long)]
    pub(super) dir: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub(super) struct WhichFolder {
    /// The host's folder, as with --dir
    #[arg(value_name = "DIR", conflicts_with = "dir")]
    pub(super) folder: Option<PathBuf>,
    #[command(flatten)]
    pub(super) host: Which,
}

#[derive(Debug, Args)]
pub(super) struct PlanFlags {
    /// The folder
    pub(super) dir: PathBuf,
    /// Build the plugin crates in it first, as `start` does
    #[arg(long)]
    pub(super) build: bool,
    /// Plan for the program that has written this interface
    #[arg(long, value_name = "FILE")]
    pub(super) program: Option<PathBuf>,
    #[command(flatten)]
    pub(super) selection: Selection,
}

#[derive(Clone, Debug, Default, Args)]
pub(super) struct Selection {
    /// Only this feature and what it requires; may be repeated
    #[arg(long, value_name = "ID")]
    pub(super) feature: Vec<String>,
    /// Lay the preset NAME.config.toml over default.config.toml
    #[arg(long, value_name = "NAME")]
    pub(super) config: Option<String>,
    /// Set one key, over every other layer; may be repeated
    #[arg(long, value_name = "ID.KEY=VALUE", value_parser = assignment)]
    pub(super) set: Vec<(String, String)>,
    /// The environment to run, or whose settings to read, as in `pool` or `pool/3`
    #[arg(long, value_name = "NAME", value_parser = address)]
    pub(super) env: Option<String>,
    /// Choose the candidate of a contextual environment; may be repeated
    #[arg(long, value_name = "ENV=CANDIDATE", value_parser = choice)]
    pub(super) choose: Vec<(String, String)>,
}

#[derive(Clone, Debug, Default, Args)]
pub(super) struct Hosting {
    #[command(flatten)]
    pub(super) selection: Selection,
    /// Exit when boot is over, the queue is empty and every task has returned
    #[arg(long)]
    pub(super) once: bool,
    /// Make any skipped or failed feature fatal
    #[arg(long)]
    pub(super) strict: bool,
    /// Run this plugin in a process of its own, so that a crash spares the host; may be repeated
    #[arg(long, value_name = "ID")]
    pub(super) isolate: Vec<String>,
    /// How environments run: same-server, new-server or forked; may be repeated [default: same-server]
    #[arg(long, value_name = "[ENV=]MODE", value_parser = mode)]
    pub(super) mode: Vec<(Option<String>, Mode)>,
    /// Run one environment, and find the others on this NATS server
    #[arg(long, value_name = "URL")]
    pub(super) nats: Option<String>,
    /// The application's name on that server
    #[arg(long, value_name = "NAME", default_value = "plugyard", value_parser = name)]
    pub(super) app: String,
    /// Serve the dashboard, as `start` does anyway; give an address as in --dashboard=127.0.0.1:9000 [default: a free port on loopback]
    #[arg(long, value_name = "ADDRESS", require_equals = true, conflicts_with = "once")]
    pub(super) dashboard: Option<Option<SocketAddr>>,
    /// Do not serve the dashboard
    #[arg(long, conflicts_with = "dashboard")]
    pub(super) no_dashboard: bool,
    /// Open the dashboard in a browser, or with --feature that feature's page
    #[arg(long)]
    pub(super) open: bool,
    /// Where to serve browser environments [default: a free port on loopback]
    #[arg(long, value_name = "ADDRESS")]
    pub(super) pages: Option<SocketAddr>,
    /// Do not follow changes
    #[arg(long)]
    pub(super) no_watch: bool,
    /// Print what happens during boot and reloads
    #[arg(long, value_enum)]
    pub(super) trace: Option<Trace>,
    /// The most verbose log records to show, of all features or of some, as in `warn,stats=debug` [default: info]
    #[arg(long, value_name = "LEVELS", env = "PLUGYARD_LOG")]
    pub(super) log: Option<LogFilter>,
    /// How to write the log [default: text]
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub(super) log_format: Option<LogFormat>,
    /// Keep the features' state in this folder, across restarts
    #[arg(long, value_name = "DIR")]
    pub(super) state: Option<PathBuf>,
    /// How often to write that state, besides at reloads and at the end [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(super) checkpoint: Option<Duration>,
    /// Serve /metrics, /healthz and /readyz at this address, as in 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS")]
    pub(super) metrics: Option<SocketAddr>,
    /// Where to keep private copies of the libraries [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    pub(super) copies: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum GraphFormat {
    Tree,
    Dot,
    Mermaid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Trace {
    /// One line an action, nested by cause
    Compact,
    /// With priorities and durations
    Full,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum LogFormat {
    /// For people
    Text,
    /// One object to a line
    Json,
}

impl From<&Selection> for app::Selection {
    fn from(flags: &Selection) -> Self {
        let (mut own, Selection { feature, config, set, env, choose }) =
            (Self::default(), flags.clone());
        (own.features, own.preset, own.settings, own.environment, own.choices) =
            (feature, config, set, env, choose);
        own
    }
}

impl Hosting {
    /// `dashboard` applies unless a flag says otherwise.
    pub(super) fn into_options(self, shared: &Shared, dashboard: Dashboard) -> Options {
        let mut options = Options::default();
        (options.once, options.strict, options.no_watch) = (self.once, self.strict, self.no_watch);
        options.selection = (&self.selection).into();
        (options.isolate, options.modes, options.nats) =
            (self.isolate, self.mode, self.nats.zip(Some(self.app)));
        (options.open, options.pages, options.copies) = (self.open, self.pages, self.copies);
        options.control.clone_from(&shared.control);
        options.dashboard = match self.dashboard {
            _ if self.no_dashboard => Dashboard::Off,
            Some(address) => address.map_or(Dashboard::On, Dashboard::At),
            None => dashboard,
        };
        options.trace = self.trace.map(|trace| match trace {
            Trace::Compact => TraceDetail::Compact,
            Trace::Full => TraceDetail::Full,
        });
        options.log_format = self.log_format.map(|format| match format {
            LogFormat::Text => app::LogFormat::Text,
            LogFormat::Json => app::LogFormat::Json,
        });
        (options.log, options.metrics) = (self.log, self.metrics);
        (options.state, options.checkpoint) = (self.state, self.checkpoint);
        options
    }
}

fn assignment(text: &str) -> Result<(String, String), String> {
    let (path, value) = text.split_once('=').ok_or("there is no `=`")?;
    match app::split_key(path.trim()).map_err(|error| error.to_string())?.len() {
        1 => Err("a key is led by the id of its feature, as in `http.port=8080`".to_owned()),
        _ => Ok((path.trim().to_owned(), value.to_owned())),
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.ok_or("use a number of seconds, as in 30 or 0.5")
}

fn name(text: &str) -> Result<String, &'static str> {
    is_valid_id(text).then(|| text.to_owned()).ok_or("use letters, digits, `-` and `_`")
}

fn address(text: &str) -> Result<String, String> {
    let (environment, number) = text.split_once('/').unwrap_or((text, "0"));
    name(environment)?;
    number
        .parse::<u32>()
        .map(|_| text.to_owned())
        .map_err(|_| "an instance has a number".to_owned())
}

fn choice(text: &str) -> Result<(String, String), &'static str> {
    let (environment, candidate) = text.split_once('=').ok_or("there is no `=`")?;
    Ok((name(environment)?, name(candidate)?))
}

fn mode(text: &str) -> Result<(Option<String>, Mode), &'static str> {
    let (environment, mode) =
        text.split_once('=').map_or((None, text), |(environment, mode)| (Some(environment), mode));
    let known = [Mode::SameServer, Mode::NewServer, Mode::Forked]
        .into_iter()
        .find(|own| own.to_string() == mode);
    let mode = known.ok_or("a mode is same-server, new-server or forked")?;
    Ok((environment.map(name).transpose()?, mode))
}

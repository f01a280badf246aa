//! What `#[plugin]` expands to: a feature's life, from its description to its disposal.

use std::io::{self, Write};
use std::marker::PhantomData;
use std::rc::Rc;

use plugyard_abi::{
    Answer, Buffer, Callback, Export, FeatureTable, Port, QueryTable, SharedPort, Sink, Status,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cell::FeatureCell;
use super::reactor::Reactor;
use super::{
    Decoder, Encoder, Layers, MAX_STATE, Raw, Registrar, Shape, Signature, Value, answer, check,
    decode, diagnostics, encode, state,
};
use crate::{Caller, Cx, Error, ErrorKind, Feature, Result, Setup};
use plugyard_protocol::messages::{Description, OwnTypes, Query, REVISION, Request, Stage, Start};
use plugyard_protocol::without_runs;

/// The part of a feature that `#[plugin]` writes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a plugin",
    label = "put `#[plugin]` on its `impl Feature`"
)]
pub trait Plugin: Sized + 'static {
    /// `config = ..`.
    type Config: Default + Serialize + DeserializeOwned;

    /// The manifest, as JSON.
    const MANIFEST: &'static str;

    /// Whether `save` and `restore` are implemented.
    const KEEPS_STATE: bool = false;

    /// Whether they cover the whole value, and so anything that setup has copied from the settings.
    const KEEPS_ALL: bool = false;

    /// Each `Trait.method` that the source implements for the type, of traits that are not listed.
    const UNLISTED: &'static [&'static str] = &[];

    /// What follows `dispatch_` in each name that the source has, if that could be read.
    const DISPATCHED: Option<&'static [&'static str]> = None;

    /// Whether the source seems to set a global subscriber for `tracing`.
    const SETS_SUBSCRIBER: bool = false;

    /// Registers the contracts that the attribute lists.
    fn register(registrar: &mut Registrar<Self>) -> Result<(), Error>;

    /// Runs the setup that the attribute lists for this environment.
    fn set_up_in(&mut self, _environment: &str, _cx: &mut Setup<Self>) -> Result
    where
        Self: Feature,
    {
        Ok(())
    }

    /// The types of the kept state, and of what a migration takes.
    fn state_types() -> [Option<Signature>; 2] {
        [None, None]
    }

    /// Writes the kept state.
    fn save(&self, _output: &mut Encoder<'_, '_>) -> Result<(), Error> {
        Ok(())
    }

    /// Takes over what a previous instance saved.
    fn restore(&mut self, _saved: &[u8]) -> Result<(), Error> {
        log::warn!("this build has no `keep_state`, so the state of the previous one is dropped");
        Ok(())
    }
}

/// The config of a feature that has no settings.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct NoConfig {}

/// Answers the boundary's tables for `F`.
#[derive(Debug)]
pub struct Exporter<F>(PhantomData<F>);

impl<F: Feature> Exporter<F> {
    /// A config of no size holds no settings, so its library can go without the code that reads layers.
    const TAKES_LAYERS: bool = size_of::<F::Config>() != 0;

    /// All that a library hands out.
    pub const TABLES: (FeatureTable, QueryTable) =
        (FeatureTable::of::<Self>(), QueryTable::of::<Self>());
}

impl<F: Feature> Answer for Exporter<F> {
    fn answer(query: &[u8], reply: &mut Sink<'_>) -> Status {
        answer(reply, |reply| match decode(query)? {
            Query::Configure(_) if !Self::TAKES_LAYERS => {
                Err(Error::new(ErrorKind::Failed, "this feature has no settings"))
            }
            Query::Configure(layers) => {
                let config = decode::<Layers>(layers.0)?.config::<F::Config>();
                let shown = config.as_ref().ok().map(encode).transpose()?.unwrap_or_default();
                Ok(Encoder::new(reply).put(&config.map(|_| Raw(&shown)))?)
            }
            Query::OwnTypes => {
                let [state, migration] = F::state_types();
                let settings = Signature::of::<F::Config>();
                Ok(Encoder::new(reply).put(&OwnTypes { settings, state, migration })?)
            }
            Query::FlushOutput => {
                io::stdout().flush().map_err(|error| Error::new(ErrorKind::Failed, error))
            }
        })
    }
}

impl<F: Feature> Export for Exporter<F> {
    fn attach(port: &'static SharedPort) {
        diagnostics::attach(port, F::SETS_SUBSCRIBER);
    }

    fn describe(reply: &mut Sink<'_>) -> Status {
        answer(reply, |reply| {
            let defaults = encode(&F::Config::default())?;
            // It is not known yet which release the host is of.
            let defaults = without_runs(&defaults).unwrap_or_else(|| defaults.to_vec());
            let config = Shape::of::<F::Config>();
            Ok(Encoder::new(reply).put(&Description {
                config,
                defaults: Raw(&defaults),
                takes_layers: Self::TAKES_LAYERS,
                revision: REVISION,
            })?)
        })
    }

    fn setup(main: Port, threads: SharedPort, input: &[u8], reply: &mut Sink<'_>) -> Status {
        answer(reply, |_| setup_with(F::setup, main, threads, input))
    }
}

/// Sets up one instance of `F`, made by `construct`.
pub fn setup_with<F: Feature>(
    construct: impl FnOnce(&mut Setup<F>) -> Result<F>,
    main: Port,
    threads: SharedPort,
    input: &[u8],
) -> Result<(), Error> {
    let start: Start<'_> = decode(input)?;
    if start.revision == 0 {
        plugyard_protocol::limit_to_first_release();
    }
    let cell = Rc::new(FeatureCell::<F>::new(None));
    let cx = Cx::new(&start, main, threads, cell.clone());
    let config = match start.layers {
        Some(layers) if Exporter::<F>::TAKES_LAYERS => decode::<Layers>(layers.0)?
            .config()
            .map_err(|misfit| Error::new(ErrorKind::Failed, misfit))?,
        _ => read_config(&cx, start.config.0)?,
    };

    // First, so that threads started by a setup that then fails are still told to stop.
    let handle = cx.handle();
    at_stage(&cx, Stage::Stop, move |_, _| {
        handle.stop();
        Ok(())
    })?;
    // An older host does not know the request, and then refuses each awaited call as well.
    drop(cx.link().register(&Request::Outcomes, Some(take_outcomes(&cx))));
    let mut registrar = Registrar::new(cx.clone(), cell.clone());
    F::register(&mut registrar)?;
    registrar.declare_events(F::DISPATCHED)?;
    if !F::UNLISTED.is_empty() {
        // An older host does not know the request, and then there is just no warning.
        drop(cx.link().tell(&Request::Unlisted(F::UNLISTED.to_vec())));
    }

    let mut setup = Setup::new(cx.clone(), config, registrar.promised);
    cell.replace(Some(construct(&mut setup).map_err(Error::from_author)?))?;
    // From here on the feature exists, so it is disposed whatever else goes wrong.
    let settings = F::KEEPS_ALL.then(|| checksum(start.layers.unwrap_or(start.config).0));
    register_stages(&cx, &cell, settings)?;
    let environment = super::environment_of(start.environment);
    cell.exclusive(|feature| {
        feature.set_up_in(environment, &mut setup).map_err(Error::from_author)
    })?;
    setup.check_promises()?;
    let Some(saved) = start.state else { return Ok(()) };
    cell.exclusive(|feature| restore(feature, saved.0, settings)).map_err(|error| {
        let help =
            format_args!("help: or drop the state with `plugyard reload {} --fresh`", start.id);
        error.with_message(format_args!("{error}\n{help}"))
    })
}

/// The callback that gets the outcomes of awaited calls. The host drops it after every future.
fn take_outcomes(cx: &Cx) -> Callback {
    struct Retirement(Cx);

    impl Drop for Retirement {
        fn drop(&mut self) {
            self.0.handle().outcomes().fail_all();
            self.0.reactor().stop();
        }
    }

    let retirement = Retirement(cx.clone());
    Callback::new(move |input, reply| {
        answer(reply, |_| {
            let (Retirement(cx), mut input) = (&retirement, Decoder::new(input));
            let (number, status, Raw(bytes)) = (input.take()?, input.take()?, input.take()?);
            let outcome = check(Status(status), bytes).map(|()| bytes.to_vec());
            cx.link().handle.outcomes().settle(number, outcome);
            Ok(())
        })
    })
}

/// `settings` is the checksum of those that the feature has been set up with. That of its
/// predecessor's follows the state.
fn restore<F: Feature>(feature: &mut F, saved: &[u8], settings: Option<u64>) -> Result<(), Error> {
    let earlier = |_| decode::<u64>(&saved[Value::first(saved).0.len()..]).ok();
    let has_other_settings = settings.and_then(earlier).is_some_and(|old| Some(old) != settings);
    let fresh = has_other_settings.then(|| {
        let mut fresh = Buffer::default();
        fresh.fill(MAX_STATE, |sink| feature.save(&mut Encoder::new(sink))).map(|()| fresh)
    });
    feature.restore(saved)?;
    if let Some(Ok(fresh)) = fresh {
        state::warn_of_old_settings(&fresh, saved);
    }
    Ok(())
}

/// FNV-1a, which unlike `std`'s hasher is the same in every build.
fn checksum(bytes: &[u8]) -> u64 {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

/// Borrows the feature that `cx` belongs to, for the test kit.
pub fn with_feature<F: Feature, T>(cx: &Cx, body: impl FnOnce(&mut F) -> T) -> Result<T, Error> {
    cx.cell::<F>()?.exclusive(|feature| Ok(body(feature)))
}

fn register_stages<F: Feature>(
    cx: &Cx,
    cell: &Rc<FeatureCell<F>>,
    settings: Option<u64>,
) -> Result<(), Error> {
    let feature = cell.clone();
    at_stage(cx, Stage::Dispose, move |cx, _| match feature.replace(None)? {
        Some(feature) => dispose(feature, cx),
        None => Ok(()),
    })?;
    let feature = cell.clone();
    at_stage(cx, Stage::Run, move |cx, output| {
        let task = feature.exclusive(|feature| feature.run(cx).map_err(Error::from_author))?;
        task.launch(cx, output)
    })?;
    if F::KEEPS_STATE {
        let feature = cell.clone();
        at_stage(cx, Stage::Save, move |_, output| {
            feature.shared(|feature| feature.save(output))?;
            Ok(settings.map_or(Ok(()), |settings| output.put(&settings))?)
        })?;
    }
    Ok(())
}

/// Disposes and then drops. Were the drop to run while a panic in `dispose` unwinds, a second panic
/// would abort the process.
fn dispose<F: Feature>(mut feature: F, cx: &Cx) -> Result<(), Error> {
    // So that `dispose` can join a thread that awaits a call.
    cx.link().handle.outcomes().fail_all();
    let reactor = cx.reactor().get();
    let _context = reactor.as_ref().map(Reactor::enter);
    let disposed = super::host_link::exchange(|reply| {
        plugyard_abi::guard(reply, |reply| {
            answer(reply, |_| feature.dispose(cx).map_err(Error::from_author))
        })
    });
    drop(feature);
    disposed.map(drop)
}

fn at_stage(
    cx: &Cx,
    stage: Stage,
    body: impl Fn(&Cx, &mut Encoder<'_, '_>) -> Result<(), Error> + 'static,
) -> Result<(), Error> {
    let own = cx.clone();
    let callback =
        Callback::new(move |_, reply| answer(reply, |reply| body(&own, &mut Encoder::new(reply))));
    cx.link().register(&Request::Lifecycle(stage), Some(callback)).map(drop)
}

/// For a host of the first release, which has checked the shape. What is left to fail is a type's own validation.
fn read_config<C: DeserializeOwned>(cx: &Cx, bytes: &[u8]) -> Result<C, Error> {
    decode(bytes).or_else(|error| {
        let origin: Option<String> = cx.link().ask(&Request::Locate(error.path()))?;
        let origin = origin.unwrap_or_else(|| "config".to_owned());
        Err(Error::new(ErrorKind::Failed, format_args!("{origin}: {error}")))
    })
}

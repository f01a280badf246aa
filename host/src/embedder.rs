//! Features that are linked into the program, and the program itself as a feature.

use std::cell::Cell;
use std::rc::Rc;

use plugyard_abi::guard;
use plugyard_api::internal::{Exporter, Plugin, Registrar, setup_with};
use plugyard_api::{Cx, Feature, Setup};
use plugyard_common::catalog::PluginFile;
use plugyard_common::{Error, error};
use plugyard_protocol::answer;
use plugyard_runtime::{Code, Engine};

/// Stands for the program in its own callbacks, where a feature's callback would get the feature.
///
/// ```
/// use plugyard::{Embedder, Host};
/// use plugyard_api::prelude::*;
///
/// const PRICE: Hook<u64, u64> = Hook::new("shop.price");
///
/// let builder = Host::builder().setup(|cx| {
///     PRICE.declare(cx)?;
///     PRICE.handle(cx, |_: &mut Embedder, _, cents| Ok(cents + 1))?;
///     Ok(())
/// });
/// let host = builder.start()?;
/// assert_eq!(PRICE.waterfall(host.cx(), &99)?, 100);
/// # Ok::<(), plugyard::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Embedder;

/// By hand, since `#[plugin]` would export it from every library that links the host.
#[doc(hidden)]
impl Plugin for Embedder {
    type Config = plugyard_api::internal::NoConfig;

    const MANIFEST: &'static str =
        r#"{"format": 1, "id": "_host", "version": "0.0.0", "tier": "service"}"#;

    fn register(_: &mut Registrar<Self>) -> Result<(), Error> {
        Ok(())
    }
}

impl Feature for Embedder {
    fn setup(_: &mut Setup<Self>) -> plugyard_api::Result<Self> {
        Ok(Self)
    }
}

/// Starts it, and returns its way into the application.
pub(crate) fn start_embedder(
    engine: &mut Engine,
    setup: impl Fn(&mut Setup<Embedder>) -> plugyard_api::Result<Embedder> + 'static,
) -> Result<Cx, Error> {
    let kept = Rc::new(Cell::new(None));
    let keep = kept.clone();
    let (file, code) = link(Embedder::MANIFEST, move |cx: &mut Setup<Embedder>| {
        keep.set(Some(cx.clone()));
        setup(cx)
    })?;
    let mut file = PluginFile::linked(file.manifest.clone());
    // No plugin can have this id.
    "the host".clone_into(&mut file.manifest.id);
    engine.start_embedder(file, code)?;
    kept.take().ok_or_else(|| error!(Failed, "the host cannot start"))
}

/// The file and the code of a feature that `construct` makes.
pub(crate) fn link<F: Feature>(
    manifest: &str,
    construct: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
) -> Result<(Rc<PluginFile>, Code), Error> {
    let manifest = plugyard_protocol::manifest::parse(manifest.as_bytes())
        .map_err(|problem| error!(Failed, "a linked feature is refused: {problem}"))?;
    let code = Code::linked(Exporter::<F>::TABLES, move |main, threads, input, reply| {
        guard(reply, |reply| answer(reply, |_| setup_with(&construct, main, threads, input)))
    })?;
    Ok((Rc::new(PluginFile::linked(manifest)), code))
}

//! A host, as the flags and `plugyard.toml` describe it. Every environment is made from one recipe.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{env, fs};

use plugyard_api::Error;
use serde::{Deserialize, Serialize};

use super::args::Hosting;
use super::bundle::Bundle;
use super::host_file::HostFile;
use super::logger;
use crate::catalog::{self, MAIN};
use crate::fleet::{Assignment, Orders};
use crate::link::isolate::{Isolation, Timeouts};
use crate::text::error;
use crate::web::ANYWHERE_LOCAL;
use crate::{Builder, Host};

#[derive(Serialize, Deserialize)]
pub(super) struct Recipe {
    pub(super) folder: PathBuf,
    pub(super) flags: Hosting,
    /// As it was at start, so that an environment that starts later agrees with the others.
    pub(super) file: HostFile,
    pub(super) dashboard: Option<SocketAddr>,
    is_bundle: bool,
    #[serde(skip)]
    _bundle: Option<fs::File>,
}

impl Recipe {
    /// `dashboard` is where it is served unless the operator says otherwise.
    pub(super) fn new(
        folder: &Path,
        flags: Hosting,
        dashboard: Option<SocketAddr>,
    ) -> Result<Self, Error> {
        catalog::check_folder(folder)?;
        let (bundle, file) = (Bundle::hold(folder)?, HostFile::read(folder)?);
        let asked_for = (flags.dashboard.is_some() || flags.open).then_some(ANYWHERE_LOCAL);
        let dashboard = flags.dashboard.flatten().or(file.dashboard).or(asked_for).or(dashboard);
        let dashboard = dashboard.filter(|_| !flags.no_dashboard && !flags.once);
        let folder = std::path::absolute(folder).unwrap_or(folder.to_owned());
        Ok(Self { folder, flags, file, dashboard, is_bundle: bundle.is_some(), _bundle: bundle })
    }

    pub(super) fn watches(&self) -> bool {
        !self.flags.no_watch
            && !self.flags.once
            && self.file.watch != Some(false)
            && !self.is_bundle
    }

    pub(super) fn builder(&self) -> Result<Builder, Error> {
        let Self { folder, flags, file, .. } = self;
        let mut builder = Host::builder().folder(folder);
        if self.watches() {
            builder = builder.watch();
        }
        if let Some(copies) = flags.copies.as_ref().or(file.copies.as_ref()) {
            builder = builder.copies_in(copies);
        }
        let (controller, Builder { wishes, options, .. }) = (builder.controller(), &mut builder);
        flags.selection.env.as_deref().unwrap_or(MAIN).clone_into(&mut options.here.address);
        wishes.named = file.named(&flags.selection);
        wishes.choices = file.choices(&flags.selection);
        wishes.sources = file.sources(&flags.selection)?;
        wishes.is_strict = flags.strict || file.strict;
        wishes.crash_markers = crash_markers(folder);
        options.stop_timeout = file.stop_timeout.0;
        options.watchdog = file.watchdog.0;
        if let Some(detail) = flags.trace.or(file.trace) {
            options.tracer = Some(Box::new(move |actions| logger::print_trace(actions, detail)));
        }
        wishes.isolator = Some(Box::new(Isolation {
            ids: if flags.isolate.is_empty() { &file.isolate } else { &flags.isolate }
                .iter()
                .cloned()
                .collect(),
            timeouts: Timeouts::new(file.isolate_timeout.map(|own| own.0), options.watchdog),
            max_restarts: self.max_restarts(),
            copies: wishes.copies.clone(),
            controller,
        }));
        Ok(builder)
    }

    pub(super) fn orders(&self) -> Result<Orders, Error> {
        let Self { flags, file, .. } = self;
        let for_all =
            flags.mode.iter().rev().find_map(|(name, mode)| name.is_none().then_some(*mode));
        let from_file = file
            .environments
            .iter()
            .filter(|_| for_all.is_none())
            .filter_map(|(name, own)| Some((name.clone(), own.mode?)));
        let from_flags = flags.mode.iter().filter_map(|(name, mode)| Some((name.clone()?, *mode)));
        Ok(Orders {
            mode: for_all.or(file.mode).unwrap_or_default(),
            modes: from_file.chain(from_flags).collect(),
            instances: file
                .environments
                .iter()
                .filter_map(|(name, own)| Some((name.clone(), own.instances?)))
                .collect(),
            call_timeout: file.call_timeout.0,
            stop_timeout: file.stop_timeout.0,
            watchdog: file.watchdog.0,
            max_restarts: self.max_restarts(),
            is_strict: flags.strict || file.strict,
            has_dashboard: self.dashboard.is_some(),
            recipe: serde_json::to_value(self).unwrap_or_default(),
            build,
        })
    }

    fn max_restarts(&self) -> u32 {
        self.file.max_restarts.unwrap_or(10)
    }
}

/// The host of an environment that another has started.
pub(super) fn build(assignment: &Assignment) -> Result<Builder, Error> {
    let recipe = Recipe::deserialize(&assignment.recipe)
        .map_err(|error| error!(Failed, "the flags cannot be passed on: {error}"))?;
    logger::install(recipe.flags.log.or(recipe.file.log));
    logger::tag_this_thread(&assignment.here.address);
    let mut builder = recipe.builder()?;
    // Its leader counts restarts. A marker would keep the build out of every environment.
    builder.wishes.crash_markers = None;
    Ok(builder)
}

/// Crashes are remembered for each folder, since the same build may be fine in another.
fn crash_markers(folder: &Path) -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let markers =
        state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("plugyard/crashed");
    fs::create_dir_all(&markers).ok()?;
    let application = blake3::hash(folder.canonicalize().ok()?.as_os_str().as_encoded_bytes());
    Some(markers.join(&application.to_hex()[..16]))
}

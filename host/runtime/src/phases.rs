//! The phases of boot, which are hooks of the host's own.

use plugyard_common::{Error, error};
use plugyard_protocol::manifest::Tier;
use plugyard_protocol::messages::Mode;

use crate::instance::Instance;

/// Between the setup of services and the setup of features.
pub(crate) const EARLY_PHASES: [(&str, Mode); 2] =
    [("START", Mode::Serie), (SETTINGS, Mode::Serie)];

pub(crate) const SETTINGS: &str = "SETTINGS";

/// After the setup of features.
pub(crate) const LATE_PHASES: [(&str, Mode); 9] = [
    ("INIT_SERVICES", Mode::Parallel),
    ("INIT_SERVICE", Mode::Serie),
    ("INIT_FEATURES", Mode::Parallel),
    ("INIT_FEATURE", Mode::Serie),
    ("START_SERVICES", Mode::Parallel),
    ("START_SERVICE", Mode::Serie),
    ("START_FEATURES", Mode::Parallel),
    ("START_FEATURE", Mode::Serie),
    ("FINISH", Mode::Serie),
];

pub(crate) fn is_phase(name: &str) -> bool {
    EARLY_PHASES.iter().chain(&LATE_PHASES).any(|(phase, _)| *phase == name)
}

pub(crate) fn check_declaration(name: &str) -> Result<(), Error> {
    if is_phase(name) {
        return Err(error!(
            Failed,
            "the hook `{name}` is a phase of boot, which the host declares"
        ));
    }
    Ok(())
}

pub(crate) fn check_handler(owner: &Instance, name: &str) -> Result<(), Error> {
    if owner.file.manifest.tier == Tier::Feature
        && EARLY_PHASES.iter().any(|(phase, _)| *phase == name)
    {
        let id = owner.id();
        return Err(error!(
            Failed,
            "{id} is a feature and handles `{name}`, which is over before features are set up\n\
             help: handle `INIT_FEATURE`, or make {id} a service with `tier = service`"
        ));
    }
    Ok(())
}

//! What the host knows of a feature's config, and its way to ask the feature for the rest.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Weak;

use plugyard_abi::{Buffer, Sink, Status};
use plugyard_common::{Error, error, json};
use plugyard_protocol::messages::Query;
use plugyard_protocol::{Layers, MAX_PAYLOAD, Misfit, Raw, Setting, Shape, check, decode, encode};
use serde::{Deserialize, Serialize};

/// Each plan asks about the settings in effect and about the latest edit.
const REMEMBERED: usize = 4;

/// Puts a query to a feature's library.
pub type Ask = dyn Fn(&[u8], &mut Sink<'_>) -> Status;

/// The config that some layers make, as it serializes.
type Validation = Result<Setting, Misfit>;

/// The type and the defaults of a feature's config.
#[derive(Debug, Serialize, Deserialize)]
pub struct Schema {
    /// Its structure.
    pub shape: Shape,
    /// As they serialize, which may not be all that they are.
    pub defaults: Setting,
    /// Whether the feature makes its config from layers. If not, the host merges in its defaults.
    pub takes_layers: bool,
    /// That of its `plugyard-api`. See [`REVISION`](plugyard_protocol::messages::REVISION).
    pub revision: u32,
    /// Weak, since a schema may outlive its library.
    #[serde(skip)]
    pub library: Option<Weak<Ask>>,
    #[serde(skip)]
    validations: RefCell<VecDeque<(Layers, Validation)>>,
}

impl Schema {
    /// The schema of a feature that cannot be asked.
    pub fn new(shape: Shape, defaults: Setting) -> Self {
        Self {
            shape,
            defaults,
            takes_layers: false,
            revision: 0,
            library: None,
            validations: RefCell::default(),
        }
    }

    /// Asks the feature to parse these layers. That runs its `Deserialize`, and nothing else of it.
    pub(super) fn validate(&self, layers: &Layers) -> Result<Validation, Error> {
        if let Some((_, validation)) =
            self.validations.borrow().iter().find(|(own, _)| own == layers)
        {
            return Ok(validation.clone());
        }
        let ask = self.library.as_ref().and_then(Weak::upgrade);
        let ask = ask.ok_or_else(|| error!(Unavailable, "its library is gone"))?;
        let (query, mut reply) =
            (encode(&Query::Configure(Raw(&encode(layers)?)))?, Buffer::default());
        check(reply.fill(MAX_PAYLOAD, |reply| ask(&query, reply)), &reply)?;
        let validation = match decode::<Result<Raw<'_>, Misfit>>(&reply)? {
            Ok(Raw(config)) => Ok(json::setting_from_payload(config)?),
            Err(misfit) => Err(misfit),
        };
        let validations = &mut *self.validations.borrow_mut();
        validations.push_front((layers.clone(), validation.clone()));
        validations.truncate(REMEMBERED);
        Ok(validation)
    }
}

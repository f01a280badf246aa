//! The program's own part in the application: its id, and what it registers.

use plugyard_api::internal::program::{Step, stand_in};
use plugyard_api::{Cx, Result, Setup};
use plugyard_common::{Error, error};
use plugyard_planner::compat::{InterfaceMember, LinkedFeature};
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::{Item, Request};
use plugyard_runtime::LibraryOptions;
use serde_json::json;

use crate::Embedder;
use crate::embedder::link;

#[derive(Default)]
pub(crate) struct Program {
    /// Its id and its version.
    pub(crate) name: Option<(String, String)>,
    /// Each with the name of the service that it provides, if it does.
    pub(crate) steps: Vec<(Option<&'static str>, Step)>,
    /// In a test, the features of a program that is not there.
    pub(crate) stand_ins: Vec<LinkedFeature>,
}

impl Program {
    /// Links it as a feature that plugins can require. Returns the steps that are left, as it has no id.
    pub(crate) fn link_into(mut self, libraries: &mut LibraryOptions) -> Result<Vec<Step>, Error> {
        let mut add = |manifest: String, steps: Vec<Step>| {
            libraries.linked.push(link(&manifest, setup_by(steps))?);
            Ok::<_, Error>(())
        };
        for LinkedFeature { manifest, mut members } in self.stand_ins {
            let is_its = |(service, _): &mut (Option<&str>, _)| {
                members.iter().any(|own| service.is_some() && service_of(own) == *service)
            };
            let (faked, mut steps): (Vec<_>, Vec<_>) = self.steps.extract_if(.., is_its).unzip();
            members.retain(|own| {
                service_of(own).is_none_or(|service| !faked.contains(&Some(service)))
            });
            steps.push(Box::new(move |cx| declare(cx, &members)));
            add(json!(manifest).to_string(), steps)?;
        }
        let (services, steps): (Vec<_>, Vec<_>) = self.steps.into_iter().unzip();
        let services = Vec::from_iter(services.into_iter().flatten());
        let Some((id, version)) = self.name else {
            let unreachable = |service| {
                error!(
                    Failed,
                    "the program provides `{service}`, and has no id that a plugin could require\nhelp: give it one with `Builder::program`"
                )
            };
            return services.first().map(unreachable).map_or(Ok(steps), Err);
        };
        let manifest = json!({"format": 1, "id": id, "version": version, "tier": "service", "contracts": {"provides": services}});
        add(manifest.to_string(), steps).map(|()| Vec::new())
    }
}

/// A setup that takes these steps.
pub(crate) fn setup_by(steps: Vec<Step>) -> impl Fn(&mut Setup<Embedder>) -> Result<Embedder> {
    move |cx| steps.iter().try_for_each(|step| step(cx)).map(|()| Embedder)
}

fn service_of(member: &InterfaceMember) -> Option<&str> {
    Some(member.name.rsplit_once('.').filter(|_| member.part == Part::Provider)?.0)
}

/// Registers the members with their types. A listener does nothing, and a method fails.
fn declare(cx: &Cx, members: &[InterfaceMember]) -> Result {
    for service in std::collections::BTreeSet::from_iter(members.iter().filter_map(service_of)) {
        stand_in(cx, &Request::Provide(service), None)?;
    }
    for member @ InterfaceMember { name, part, signature } in members {
        let item = Item { name: name.clone(), signature: signature.clone() };
        let unanswered = |service| {
            error!(
                Unavailable,
                "only the real program answers this\nhelp: give the test a fake, with `Kit::provides::<dyn {service}>(..)`"
            )
        };
        match part {
            Part::Provider => stand_in(
                cx,
                &Request::Method(item),
                service_of(member).map(|own| Err(unanswered(own))),
            ),
            Part::Sender => stand_in(cx, &Request::Emit { item, declared: true }, None),
            Part::Listener => stand_in(cx, &Request::Listen(item), Some(Ok(()))),
            Part::SlotOwner => stand_in(cx, &Request::DeclareSlot(item), None),
            Part::HookOwner => stand_in(cx, &Request::DeclareHook(item), None),
            Part::Client | Part::Contributor | Part::HookHandler => Ok(()),
        }?;
    }
    Ok(())
}

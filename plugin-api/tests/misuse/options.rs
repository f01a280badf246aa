use plugyard_api::prelude::*;

struct BadRequirement;

#[plugin(requires(links = "one"))]
impl Feature for BadRequirement {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

struct UnknownOption;

#[plugin(keep_sate)]
impl Feature for UnknownOption {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

fn main() {}

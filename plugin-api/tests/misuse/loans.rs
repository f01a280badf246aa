use plugyard_api::prelude::*;

#[service]
trait Mixer {
    fn mix(&mut self, into: &mut [f32], from: &[f32]);
}

struct Keeper(&'static [f32]);

impl Mixer for Keeper {
    fn mix(&mut self, _: &mut [f32], from: &[f32]) {
        self.0 = from;
    }
}

#[plugin]
impl Feature for Keeper {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        LendingHook::<&[f32]>::new("hear").handle(cx, |this: &mut Self, _, samples, ()| {
            this.0 = samples;
            Ok(())
        })?;
        Ok(Self(&[]))
    }
}

fn alias(mixer: &MixerClient, samples: &mut [f32]) -> Result {
    Ok(mixer.mix(samples, samples)?)
}

fn main() {}

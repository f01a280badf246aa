//! One row: contestants that take turns at the same work.

use std::time::Instant;

use plugyard_api::Result;
use serde::Serialize;

type Contestant<'a> = (&'static str, Box<dyn FnMut() -> Result<f64> + 'a>);

/// Less is better. The first contestant is the subject, and with a limit the second is its floor.
pub(crate) struct Race<'a> {
    work: &'static str,
    unit: &'static str,
    rounds: usize,
    limit: Option<f64>,
    contestants: Vec<Contestant<'a>>,
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) name: &'static str,
    pub(crate) work: &'static str,
    pub(crate) unit: &'static str,
    /// The subject's median over its floor's, and the most that it should be.
    pub(crate) ratio: Option<f64>,
    pub(crate) limit: Option<f64>,
    pub(crate) scores: Vec<Score>,
}

#[derive(Serialize)]
pub(crate) struct Score {
    pub(crate) name: &'static str,
    pub(crate) median: f64,
    samples: Vec<f64>,
}

impl<'a> Race<'a> {
    pub(crate) fn new(work: &'static str, unit: &'static str, rounds: usize) -> Self {
        Self { work, unit, rounds, limit: None, contestants: Vec::new() }
    }

    /// Adds a contestant. It returns one sample, or fails if its work was not all done.
    pub(crate) fn with(
        mut self,
        name: &'static str,
        sample: impl FnMut() -> Result<f64> + 'a,
    ) -> Self {
        self.contestants.push((name, Box::new(sample)));
        self
    }

    pub(crate) fn within(self, limit: f64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    pub(crate) fn run(mut self, name: &'static str) -> Result<Outcome> {
        let mut samples = vec![Vec::new(); self.contestants.len()];
        // A race of one round is a count, or is meant to be cold. Any other warms up first.
        let warm_up = usize::from(self.rounds > 1);
        for round in 0..warm_up + self.rounds {
            // The subject and its floor swap places, so neither always follows the last peer.
            let mut order = Vec::from_iter(0..samples.len());
            order[..samples.len().min(2)].rotate_left(round % 2 % samples.len());
            for at in order {
                let (who, sample) = &mut self.contestants[at];
                let sample = sample().map_err(|error| format!("{name}, {who}: {error}"))?;
                samples[at].extend((round >= warm_up).then_some(sample));
            }
        }
        let score = |(&(name, _), samples): (&Contestant<'_>, Vec<f64>)| Score {
            name,
            median: median(samples.clone()),
            samples,
        };
        let scores: Vec<_> = self.contestants.iter().zip(samples).map(score).collect();
        let ratio = self.limit.map(|_| scores[0].median / scores[1].median);
        Ok(Outcome { name, work: self.work, unit: self.unit, ratio, limit: self.limit, scores })
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub(crate) fn nanoseconds_each(count: u64, work: impl FnOnce() -> Result) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64() * 1e9 / count as f64)
}

pub(crate) fn milliseconds(work: impl FnOnce() -> Result) -> Result<f64> {
    nanoseconds_each(1_000_000, work)
}

pub(crate) fn verify(done: u64, due: u64) -> Result {
    if done == due { Ok(()) } else { Err(format!("its work came to {done}, not {due}").into()) }
}

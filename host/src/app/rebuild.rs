//! A folder's plugin crates, for a command that builds them once.

use std::path::Path;

use plugyard_common::Error;
use plugyard_project::{Profile, Project};

use super::console::Console;

pub(super) fn project(
    folder: &Path,
    profile: Profile,
    builds_fixtures: bool,
    console: &'static dyn Console,
) -> Result<Project, Error> {
    let mut project =
        Project::new(folder, profile, Box::new(|text| console.compiler_output(text)))?;
    project.builds_fixtures = builds_fixtures;
    Ok(project)
}

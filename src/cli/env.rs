use super::{StateDir, print};
use crate::app::Fallible;
use crate::dev::{Profile, Shell};

/// Print the shell exports that point clients at `armgate dev`
#[derive(clap::Args)]
pub struct Env {
    #[command(flatten)]
    state: StateDir,
    /// The syntax to write
    #[arg(long, value_enum, ignore_case = true, default_value = "bash")]
    shell: Shell,
    /// Whose credentials [default: the owner's]
    #[arg(long, value_name = "NAME")]
    principal: Option<String>,
}

impl Env {
    pub fn run(self) -> Fallible {
        print(&Profile::load(&self.state.state_dir)?.exports(self.shell, self.principal.as_deref())?)
    }
}

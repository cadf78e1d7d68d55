use super::{StateDir, print};
use crate::app::Fallible;
use crate::dev::Profile;

/// Print a development token
#[derive(clap::Args)]
pub struct Token {
    #[command(flatten)]
    state: StateDir,
    /// Whose token [default: the owner's]
    #[arg(long, value_name = "NAME")]
    principal: Option<String>,
}

impl Token {
    pub fn run(self) -> Fallible {
        print(&Profile::load(&self.state.state_dir)?.token(self.principal.as_deref())?)
    }
}

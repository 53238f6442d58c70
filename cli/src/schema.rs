//! `musher schema`.

use crate::output::Output;
use anyhow::Result;
use musher_schema::{SCHEMA, connect};

#[derive(clap::Args)]
pub(crate) struct Database {
    /// Such as postgresql://user:password@host/musher
    #[arg(long, value_name = "URL", env = "MUSHER_DATABASE_URL", hide_env_values = true)]
    pub(crate) database_url: String,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Set up an empty database
    Init(Database),
    /// Bring the schema up to this version; safe to interrupt and to repeat
    Upgrade(Database),
    /// Show the schema's version, and fail unless this musher can use it
    Status(Database),
}

impl Command {
    pub(crate) async fn run(self, out: Output) -> Result<()> {
        let (Self::Init(database) | Self::Upgrade(database) | Self::Status(database)) = &self;
        let mut client = connect(&database.database_url).await?;
        match self {
            Self::Init(_) => SCHEMA.init(&client).await?,
            Self::Upgrade(_) => SCHEMA.upgrade(&mut client).await?,
            Self::Status(_) => SCHEMA.require_current(&client).await?,
        }
        out.message(
            &serde_json::json!({ "version": SCHEMA.version() }),
            SCHEMA.status(&client).await?,
        )
    }
}

//! `musher token`.

use super::Api;
use crate::output::{Output, Row, cells, time};
use anyhow::Result;
use musher_api::external::*;
use musher_common::TokenId;

#[derive(clap::Subcommand)]
pub(crate) enum TokenCommand {
    /// List your tokens
    List,
    /// Revoke one of your tokens
    #[command(visible_alias = "revoke")]
    Delete { id: TokenId },
}

impl TokenCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        match self {
            Self::List => {
                out.list(&api.all(api.current_user_access_token_list_stream(None, None)).await?)
            }
            Self::Delete { id } => {
                api.get(api.current_user_access_token_delete(id.as_uuid()).await)?;
                out.deleted("token", &id.into())
            }
        }
    }
}

impl Row for DeviceAccessToken {
    const COLUMNS: &'static [&'static str] = &["id", "created", "expires"];

    fn cells(&self) -> Vec<String> {
        cells![self.id, time(self.time_created), self.time_expires.map_or("never".to_owned(), time)]
    }
}

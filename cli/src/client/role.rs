//! `musher role`.

use super::Api;
use super::choice;
use super::user::{find, users};
use crate::output::{Output, Row, cells, or_dash};
use anyhow::Result;
use musher_api::external::*;
use musher_common::{NameOrId, UserId};

#[derive(clap::Args)]
#[group(required = true)]
pub(crate) struct Scope {
    /// In this project
    #[arg(long)]
    project: Option<NameOrId>,
    /// In the fleet: the rack, and every project
    #[arg(long, conflicts_with = "project")]
    fleet: bool,
}

#[derive(clap::Subcommand)]
pub(crate) enum RoleCommand {
    /// List who has which role
    List(Scope),
    /// Give a user a role, in place of the one that they have
    Grant {
        user: NameOrId,
        #[arg(value_parser = choice::<Role>())]
        role: Role,
        #[command(flatten)]
        scope: Scope,
    },
    /// Take a user's role away
    Revoke {
        user: NameOrId,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(serde::Serialize)]
struct Holder {
    user: Option<String>,
    user_id: UserId,
    role: Role,
}

impl RoleCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        let (scope, change) = match self {
            Self::List(scope) => (scope, None),
            Self::Grant { user, role, scope } => (scope, Some((user, Some(role)))),
            Self::Revoke { user, scope } => (scope, Some((user, None))),
        };
        let users = users(api).await?;
        let policy = api.get(match (change, scope.project.as_ref()) {
            (Some((user, role_name)), project) => {
                api.user_role_set(find(&users, &user)?.as_uuid(), project, &UserRole { role_name })
                    .await
            }
            (None, Some(project)) => api.project_policy_view(project).await,
            (None, None) => api.system_policy_view().await,
        })?;
        let holder = |held: &RoleAssignment| {
            let user = users
                .iter()
                .find(|user| user.id == held.identity_id)
                .map(|user| user.display_name.clone());
            Holder { user, user_id: held.identity_id, role: held.role_name }
        };
        out.list(&policy.role_assignments.iter().map(holder).collect::<Vec<_>>())
    }
}

impl Row for Holder {
    const COLUMNS: &'static [&'static str] = &["user", "role", "id"];

    fn cells(&self) -> Vec<String> {
        cells![or_dash(self.user.as_ref()), self.role, self.user_id]
    }
}

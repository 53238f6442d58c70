//! `musher user`, and asking for passwords.

use super::Api;
use crate::output::{Output, Row, cells, fields, time};
use anyhow::{Context, Result, ensure};
use musher_api::external::*;
use musher_common::{Name, NameOrId, Password, UserId, config};
use std::io::IsTerminal;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct PasswordSource {
    /// Read the password from this file, or /dev/stdin, and do not ask for it
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl PasswordSource {
    pub(super) fn read(&self) -> Result<Password> {
        self.obtain("Password: ", false)
    }

    pub(crate) fn read_new_for(&self, user: &str) -> Result<Password> {
        self.obtain(&format!("New password for {user}: "), true)
    }

    fn obtain(&self, prompt: &str, is_new: bool) -> Result<Password> {
        if let Some(path) = &self.password_file {
            // Spaces may be part of it.
            return config::read_text(path)?
                .trim_end_matches('\n')
                .parse()
                .with_context(|| path.display().to_string());
        }
        ensure!(
            std::io::stdin().is_terminal(),
            "there is no terminal to ask for the password on: give --password-file"
        );
        let typed = rpassword::prompt_password(prompt)?;
        ensure!(
            !is_new || typed == rpassword::prompt_password("Again: ")?,
            "the two passwords differ"
        );
        Ok(typed.parse()?)
    }
}

#[derive(clap::Args)]
pub(crate) struct NewPassword {
    #[command(flatten)]
    source: PasswordSource,
    /// Give them no password, so that they cannot log in
    #[arg(long, conflicts_with = "password_file")]
    no_password: bool,
}

impl NewPassword {
    fn read(&self) -> Result<UserPassword> {
        Ok(if self.no_password {
            UserPassword::LoginDisallowed
        } else {
            UserPassword::Password(self.source.obtain("New password: ", true)?)
        })
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum UserCommand {
    /// Show whom the token stands for
    View,
    /// List users
    List,
    /// Create a user, who has no roles at first
    Create {
        name: Name,
        #[command(flatten)]
        password: NewPassword,
    },
    /// Change a password, and end that user's sessions
    SetPassword {
        /// [default: you]
        user: Option<NameOrId>,
        #[command(flatten)]
        password: NewPassword,
    },
    /// Delete a user, with their tokens, roles and SSH keys
    Delete { user: NameOrId },
}

pub(super) async fn users(api: &Api) -> Result<Vec<User>> {
    let mut users = api.all(api.user_list_stream(None, None, None)).await?;
    users.sort_by(|a, b| a.display_name.cmp(&b.display_name));
    Ok(users)
}

pub(super) fn find(users: &[User], key: &NameOrId) -> Result<UserId> {
    let found = users
        .iter()
        .find(|user| [user.id.to_string(), user.display_name.clone()].contains(&key.to_string()));
    Ok(found.with_context(|| format!("there is no user \"{key}\": see `musher user list`"))?.id)
}

impl UserCommand {
    pub(super) async fn run(self, api: &Api, out: Output) -> Result<()> {
        let me = api.get(api.current_user_view().await)?;
        let silo = me.silo_id.into();
        match self {
            Self::View => out.either(&me, || {
                fields(&[
                    ("name", me.display_name.clone()),
                    ("id", me.id.to_string()),
                    ("silo", me.silo_name.to_string()),
                ])
            }),
            Self::List => out.list(&users(api).await?),
            Self::Create { name, password } => out.one(
                &api.get(
                    api.local_idp_user_create(
                        &silo,
                        &UserCreate { external_id: name, password: password.read()? },
                    )
                    .await,
                )?,
            ),
            Self::SetPassword { user, password } => {
                let id = find(&users(api).await?, &user.unwrap_or(me.id.into()))?;
                api.get(
                    api.local_idp_user_set_password(id.as_uuid(), &silo, &password.read()?).await,
                )?;
                out.message(&serde_json::json!({ "changed": id }), "the password is changed")
            }
            Self::Delete { user } => {
                api.get(
                    api.local_idp_user_delete(find(&users(api).await?, &user)?.as_uuid(), &silo)
                        .await,
                )?;
                out.deleted("user", &user)
            }
        }
    }
}

impl Row for User {
    const COLUMNS: &'static [&'static str] = &["name", "id", "created"];

    fn cells(&self) -> Vec<String> {
        cells![self.display_name, self.id, time(self.time_created)]
    }
}

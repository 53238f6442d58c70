//! The commands that call the external API.

mod admin;
mod api;
mod body_file;
mod console;
mod disk;
mod hardware;
mod image;
mod import;
mod instance;
mod instance_create;
mod login;
mod network;
mod project;
mod rack;
mod raw;
mod role;
mod silo;
mod sled_removal;
mod snapshot;
mod ssh_key;
mod storage;
mod time;
mod token;
mod user;

pub(crate) use api::Api;
pub(crate) use login::SavedLogin;
pub(crate) use user::PasswordSource;

use crate::output::Output;
use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use std::str::FromStr;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create, list and delete projects
    #[command(subcommand)]
    Project(project::Command),
    /// Create, start, stop and inspect instances
    #[command(subcommand)]
    Instance(instance::Command),
    /// Create, attach and delete guests' disks
    #[command(subcommand)]
    Disk(disk::DiskCommand),
    /// Take and delete snapshots of disks
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    /// Import and delete the images that disks are made from
    #[command(subcommand)]
    Image(image::Command),
    /// Add and delete the keys with which you log in to guests
    #[command(subcommand)]
    SshKey(ssh_key::Command),
    /// Show or set the guests' subnet
    #[command(subcommand)]
    Network(network::Command),
    /// Inspect sleds, and set whether they take instances
    #[command(subcommand)]
    Sled(hardware::SledCommand),
    /// List and change the datasets that sleds should have
    #[command(subcommand)]
    Dataset(storage::DatasetCommand),
    /// Inspect the disks in the sleds
    #[command(subcommand)]
    PhysicalDisk(storage::PhysicalDiskCommand),
    /// Inspect racks, and change their members and secrets
    #[command(subcommand)]
    Rack(rack::Command),
    /// Show and set where the sleds get their time
    #[command(subcommand)]
    Time(time::Command),
    /// Show or change the silo's quota
    #[command(subcommand)]
    Quota(silo::QuotaCommand),
    /// Show how much of the quota is in use
    #[command(subcommand)]
    Utilization(silo::View),
    /// Get a token from a rack, and save it
    Login(login::Args),
    /// Revoke the saved token, and forget it
    Logout,
    /// Create and delete users, and set their passwords
    #[command(subcommand)]
    User(user::UserCommand),
    /// List and revoke your tokens
    #[command(subcommand)]
    Token(token::TokenCommand),
    /// Say who may do what, in a project or in the fleet
    #[command(subcommand)]
    Role(role::RoleCommand),
    /// Make any call of the API
    Api(raw::Args),
    /// Check that Nexus answers
    Ping,
    /// Look into the control plane's workings
    #[command(subcommand)]
    Admin(admin::Command),
}

impl Command {
    pub(crate) async fn run(self, out: Output) -> Result<()> {
        match self {
            Self::Project(command) => command.run(&Api::find()?, out).await,
            Self::Instance(command) => command.run(&Api::find()?, out).await,
            Self::Disk(command) => command.run(&Api::find()?, out).await,
            Self::Snapshot(command) => command.run(&Api::find()?, out).await,
            Self::Image(command) => command.run(&Api::find()?, out).await,
            Self::SshKey(command) => command.run(&Api::find()?, out).await,
            Self::Network(command) => command.run(&Api::find()?, out).await,
            Self::Sled(command) => command.run(&Api::find()?, out).await,
            Self::Dataset(command) => command.run(&Api::find()?, out).await,
            Self::PhysicalDisk(command) => command.run(&Api::find()?, out).await,
            Self::Rack(command) => command.run(&Api::find()?, out).await,
            Self::Time(command) => command.run(out).await,
            Self::Quota(command) => command.run(&Api::find()?, out).await,
            Self::Utilization(silo::View::View) => silo::utilization(&Api::find()?, out).await,
            Self::Login(args) => args.run(out).await,
            Self::Logout => login::logout(out).await,
            Self::Api(args) => args.run(&Api::find()?).await,
            Self::User(command) => command.run(&Api::find()?, out).await,
            Self::Token(command) => command.run(&Api::find()?, out).await,
            Self::Role(command) => command.run(&Api::find()?, out).await,
            Self::Ping => {
                let api = Api::find()?;
                out.message(&api.get(api.ping().await)?, format!("{} answers", api.host))
            }
            Self::Admin(command) => command.run(out).await,
        }
    }
}

/// Parses an enum, and lets `--help` list its values.
pub(crate) fn choice<T>() -> impl TypedValueParser<Value = T>
where
    T: strum::VariantNames + FromStr<Err = strum::ParseError> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(T::VARIANTS).try_map(|text| text.parse::<T>())
}

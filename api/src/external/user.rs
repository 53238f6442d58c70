//! Users, how they log in, what they may do, and what they have done.

use chrono::{DateTime, Utc};
use musher_common::{EventId, Name, NameOrId, Password, SiloId, Token, TokenId, UserId};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};
use std::net::IpAddr;
use std::num::NonZeroU32;
use uuid::Uuid;

/// The `grant_type` of OAuth's device flow.
pub const DEVICE_GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// Names a user.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct UserPath {
    pub user_id: UserId,
}

/// The silo that a user is in.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RequiredSilo {
    pub silo: NameOrId,
}

/// Parameters of the list of users.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UserScan {
    /// Must be left out: Musher has no groups.
    pub group: Option<Uuid>,
    pub sort_by: Option<super::IdSortMode>,
}

/// Someone who can be given roles.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct User {
    pub id: UserId,
    /// The name that they log in with.
    pub display_name: String,
    pub silo_id: SiloId,
    pub time_created: DateTime<Utc>,
    pub time_modified: DateTime<Utc>,
}

/// A user to create. They have no roles at first.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UserCreate {
    /// The name that they log in with.
    pub external_id: Name,
    pub password: UserPassword,
}

/// A user's password, or that they cannot log in.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case", tag = "mode", content = "value")]
pub enum UserPassword {
    Password(Password),
    LoginDisallowed,
}

impl<'de> Deserialize<'de> for UserPassword {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own error would quote a password that was put in the wrong place.
        let value = serde_json::Value::deserialize(deserializer)?;
        match value["mode"].as_str() {
            Some("password") => Password::deserialize(&value["value"])
                .map(Self::Password)
                .map_err(de::Error::custom),
            Some("login_disallowed") => Ok(Self::LoginDisallowed),
            _ => Err(de::Error::custom(
                r#"expected {"mode": "password", "value": "..."} or {"mode": "login_disallowed"}"#,
            )),
        }
    }
}

/// Names the silo to log in to.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct LoginPath {
    pub silo_name: Name,
}

/// What a user logs in with.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct UsernamePasswordCredentials {
    pub username: Name,
    pub password: Password,
}

/// Begins OAuth's device flow.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeviceAuthRequest {
    /// Any UUID, which the client gives again when it asks for the token.
    pub client_id: Uuid,
    /// How long the token is to last. By default it does not expire.
    pub ttl_seconds: Option<NonZeroU32>,
}

/// What a client shows its user, and what it asks for the token with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceAuthResponse {
    pub verification_uri: String,
    pub user_code: String,
    pub device_code: Token,
    /// How long the codes last, in seconds.
    pub expires_in: u32,
    /// How often to ask for the token, in seconds.
    pub interval: u32,
}

/// The code that a client showed its user.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeviceAuthVerify {
    pub user_code: String,
}

/// Asks for the token, once the user has confirmed the code.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeviceAccessTokenRequest {
    pub client_id: Uuid,
    #[schemars(with = "String")]
    pub device_code: Token,
    /// `urn:ietf:params:oauth:grant-type:device_code`.
    pub grant_type: String,
}

/// A new token. This is the only time that it is shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceAccessTokenGrant {
    pub access_token: Token,
    pub token_type: String,
    pub token_id: TokenId,
    pub time_expires: Option<DateTime<Utc>>,
}

/// Names a token.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct TokenPath {
    pub token_id: TokenId,
}

/// One of a user's tokens.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeviceAccessToken {
    pub id: TokenId,
    pub time_created: DateTime<Utc>,
    /// Null if it lasts until it is deleted.
    pub time_expires: Option<DateTime<Utc>>,
}

/// What a user may do in a project or, given for the fleet, in every project and to the rack.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Viewer,
    /// Only in a project, where it is the same as `collaborator`.
    LimitedCollaborator,
    Collaborator,
    Admin,
}

/// What can have a role. Musher has no groups.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum IdentityType {
    SiloUser,
}

/// One user's role.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RoleAssignment {
    pub identity_type: IdentityType,
    pub identity_id: UserId,
    pub role_name: Role,
}

/// Who has which role in a project, or in the fleet.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RolePolicy {
    /// At most 256.
    pub role_assignments: Vec<RoleAssignment>,
}

/// A call that could change something.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    /// The call's `x-request-id`.
    pub id: EventId,
    pub time: DateTime<Utc>,
    /// Null if the caller was not known, as with a login under a name that nobody has.
    pub user_id: Option<UserId>,
    pub user_name: Option<Name>,
    pub address: IpAddr,
    pub operation: String,
    /// The path, with any project.
    pub path: String,
    /// The ID of what it created, or the name of who it changed.
    pub object: Option<String>,
    /// `succeeded` or an `error_code`. Null if it is under way, or its end could not be recorded.
    pub outcome: Option<String>,
}

/// One user's role.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UserRole {
    /// Null for none.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schemars(with = "Option<Role>")]
    pub role_name: Option<Role>,
}

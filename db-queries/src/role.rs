//! Who has which role. The fleet's roles are held on the one silo.

use crate::DataStore;
use crate::datastore::{Conn, DbResult, refusal};
use diesel::dsl::exists;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::{IdentityType, RoleAssignment, RolePolicy};
use musher_common::{Error, ProjectId, SiloId, UserId};
use musher_db_model::Role;
use musher_db_model::tables::{role_assignment as assignment, silo, silo_user};
use std::collections::BTreeMap;
use uuid::Uuid;

const MAX_ASSIGNMENTS: usize = 256;

macro_rules! row {
    ($resource_id:expr, $user_id:expr, $role:expr) => {
        (
            assignment::id.eq(Uuid::new_v4()),
            assignment::resource_id.eq($resource_id),
            assignment::user_id.eq($user_id),
            assignment::role.eq($role),
        )
    };
}

/// Takes the lock under which roles are replaced and users are deleted.
pub(crate) async fn lock_roles(conn: &mut Conn, silo_id: SiloId) -> DbResult<()> {
    Ok(silo::table.find(silo_id).select(silo::id).for_update().execute(conn).await.map(drop)?)
}

pub(crate) async fn require_an_admin(conn: &mut Conn, silo_id: SiloId) -> DbResult<()> {
    let admins = assignment::table
        .filter(assignment::resource_id.eq(silo_id).and(assignment::role.eq(Role::Admin)));
    match diesel::select(exists(admins)).get_result(conn).await? {
        true => Ok(()),
        false => Err(refusal("that would leave the fleet without an admin".to_owned())),
    }
}

/// Gives a user a role, unless they have a greater one there.
pub(crate) async fn grant(
    conn: &mut Conn,
    resource_id: Uuid,
    user_id: UserId,
    role: Role,
) -> DbResult<()> {
    diesel::insert_into(assignment::table)
        .values(row!(resource_id, user_id, role))
        .on_conflict_do_nothing()
        .execute(conn)
        .await?;
    let held = assignment::table
        .filter(assignment::resource_id.eq(resource_id).and(assignment::user_id.eq(user_id)));
    diesel::update(held.filter(assignment::role.lt(role)))
        .set(assignment::role.eq(role))
        .execute(conn)
        .await?;
    Ok(())
}

impl DataStore {
    /// A user's own role in a project, apart from any in the fleet.
    pub async fn project_role(
        &self,
        project_id: ProjectId,
        user_id: UserId,
    ) -> Result<Option<Role>, Error> {
        self.statement(async |conn| {
            let held = assignment::table.filter(
                assignment::resource_id.eq(project_id).and(assignment::user_id.eq(user_id)),
            );
            Ok(held.select(assignment::role).get_result(conn).await.optional()?)
        })
        .await
    }

    /// The roles in a project or, with none, in the fleet.
    pub async fn policy_fetch(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
    ) -> Result<RolePolicy, Error> {
        let held = assignment::table
            .filter(assignment::resource_id.eq(crate::project::or_silo(silo_id, project_id)))
            .order(assignment::user_id);
        let rows: Vec<(UserId, Role)> = self
            .statement(async |conn| {
                Ok(held.select((assignment::user_id, assignment::role)).load(conn).await?)
            })
            .await?;
        let view = |(identity_id, role): (_, Role)| RoleAssignment {
            identity_type: IdentityType::SiloUser,
            identity_id,
            role_name: role.into(),
        };
        Ok(RolePolicy { role_assignments: rows.into_iter().map(view).collect() })
    }

    /// Replaces the roles in a project or, with none, in the fleet. A user who is given several
    /// keeps the greatest.
    pub async fn policy_replace(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        policy: &RolePolicy,
    ) -> Result<(), Error> {
        let wanted = &policy.role_assignments;
        if wanted.len() > MAX_ASSIGNMENTS {
            return Err(Error::invalid_value(
                "role_assignments",
                format!("expected at most {MAX_ASSIGNMENTS}"),
            ));
        }
        self.roles_change(silo_id, project_id, None, wanted).await
    }

    /// Sets or removes one user's role, and leaves the others as they are.
    pub async fn role_set(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        identity_id: UserId,
        role: Option<musher_api::external::Role>,
    ) -> Result<(), Error> {
        let identity_type = IdentityType::SiloUser;
        let wanted = role.map(|role_name| RoleAssignment { identity_type, identity_id, role_name });
        self.roles_change(silo_id, project_id, Some(identity_id), wanted.as_slice()).await
    }

    /// Puts `wanted` in place of the role of `only`, or else of everyone's.
    async fn roles_change(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        only: Option<UserId>,
        wanted: &[RoleAssignment],
    ) -> Result<(), Error> {
        let (resource_id, mut roles) =
            (crate::project::or_silo(silo_id, project_id), BTreeMap::new());
        for RoleAssignment { identity_id, role_name, .. } in wanted {
            let role = Role::from(*role_name);
            if project_id.is_none() && role == Role::LimitedCollaborator {
                let rule = "the fleet's roles are admin, collaborator and viewer";
                return Err(Error::invalid_value("role_name", rule));
            }
            roles.entry(*identity_id).and_modify(|held| *held = role.max(*held)).or_insert(role);
        }
        self.transaction(async |conn| {
            if let Some(project_id) = project_id {
                crate::project::hold(conn, project_id).await?;
            }
            lock_roles(conn, silo_id).await?;
            let users = silo_user::table.filter(silo_user::silo_id.eq(silo_id));
            let users = users.filter(silo_user::id.eq_any(roles.keys())).select(silo_user::id);
            let users: Vec<UserId> = users.load(conn).await?;
            if let Some(id) = roles.keys().find(|id| !users.contains(id)) {
                return Err(
                    Error::invalid_value("identity_id", format!("there is no user {id}")).into()
                );
            }
            let mut old =
                diesel::delete(assignment::table.filter(assignment::resource_id.eq(resource_id)))
                    .into_boxed();
            if let Some(user_id) = only {
                old = old.filter(assignment::user_id.eq(user_id));
            }
            old.execute(conn).await?;
            let rows: Vec<_> =
                roles.iter().map(|(user_id, role)| row!(resource_id, *user_id, *role)).collect();
            diesel::insert_into(assignment::table).values(rows).execute(conn).await?;
            let all = assignment::table.filter(assignment::resource_id.eq(resource_id));
            if all.count().get_result::<i64>(conn).await? > MAX_ASSIGNMENTS as i64 {
                return Err(refusal(format!(
                    "at most {MAX_ASSIGNMENTS} users can have a role there"
                )));
            }
            match project_id {
                Some(_) => Ok(()),
                None => require_an_admin(conn, silo_id).await,
            }
        })
        .await
    }
}

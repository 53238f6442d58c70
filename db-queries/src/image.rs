//! Images.

use crate::datastore::{Conn, DbError, DbResult};
use crate::pagination::{by_name_or_id, paginate_named};
use crate::volume::{self, backed};
use crate::{DataStore, NamedPage, project, snapshot};
use diesel::dsl::now;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use musher_api::external::{ImageCreate, ImageSource};
use musher_common::{Error, ImageId, NameOrId, ProjectId, SiloId};
use musher_db_model::tables::{self, image};
use musher_db_model::{Backed, Image};

macro_rules! images_in {
    ($silo_id:expr) => {
        backed!(image, Image, volume_id)
            .filter(image::time_deleted.is_null())
            .filter(tables::volume::silo_id.eq($silo_id))
    };
}

/// Reads an image that is not deleted.
pub(crate) async fn read(conn: &mut Conn, silo_id: SiloId, id: ImageId) -> DbResult<Backed<Image>> {
    let found = images_in!(silo_id).filter(image::id.eq(id)).get_result(conn).await;
    Ok(found.optional()?.ok_or_else(|| Error::not_found("image", id))?)
}

impl DataStore {
    /// Makes an image of a snapshot, even one that is still being copied. With no project, it
    /// is the whole silo's.
    pub async fn image_create(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        id: ImageId,
        new: &ImageCreate,
    ) -> Result<(), Error> {
        let ImageSource::Snapshot { id: snapshot_id } = new.source;
        self.transaction(async |conn| {
            if let Some(project_id) = project_id {
                project::hold(conn, project_id).await?;
            }
            volume::lock_silo(conn, silo_id).await?;
            if diesel::select(diesel::dsl::exists(image::table.find(id))).get_result(conn).await? {
                return Ok(());
            }
            let source = snapshot::read(conn, silo_id, snapshot_id).await?;
            let name = format!("snapshot \"{}\"", source.row.name);
            if project_id.is_some_and(|id| id != source.row.project_id) {
                return Err(Error::not_found("snapshot", snapshot_id).into());
            }
            source.volume.require_sound(name)?;
            let row = (
                image::id.eq(id),
                image::owner_id.eq(crate::project::or_silo(silo_id, project_id)),
                image::name.eq(&new.name),
                image::description.eq(&new.description),
                image::os.eq(&new.os),
                image::version.eq(&new.version),
                image::volume_id.eq(source.volume.id),
            );
            diesel::insert_into(image::table)
                .values(row)
                .execute(conn)
                .await
                .map_err(DbError::name_taken("image", &new.name))?;
            Ok(())
        })
        .await
    }

    /// Finds an image by ID, or by name within a project or, with none, among the silo's own.
    pub async fn image_lookup(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        key: &NameOrId,
    ) -> Result<Backed<Image>, Error> {
        self.statement(async |conn| {
            let mut query = by_name_or_id!(images_in!(silo_id).into_boxed(), key, image);
            if project_id.is_some() || matches!(key, NameOrId::Name(_)) {
                query =
                    query.filter(image::owner_id.eq(crate::project::or_silo(silo_id, project_id)));
            }
            Ok(query
                .get_result(conn)
                .await
                .optional()?
                .ok_or_else(|| Error::not_found("image", key))?)
        })
        .await
    }

    /// Lists a project's images or, with none, the silo's own.
    pub async fn image_list(
        &self,
        silo_id: SiloId,
        project_id: Option<ProjectId>,
        page: &NamedPage,
    ) -> Result<Vec<Backed<Image>>, Error> {
        self.statement(async |conn| {
            let query = images_in!(silo_id)
                .filter(image::owner_id.eq(crate::project::or_silo(silo_id, project_id)))
                .into_boxed();
            Ok(paginate_named!(query, page, image).load(conn).await?)
        })
        .await
    }

    /// Deletes an image. Its volume is left to the reaper, unless something else shares it.
    pub async fn image_delete(&self, doomed: &Backed<Image>) -> Result<(), Error> {
        self.transaction(async |conn| {
            let row = image::table.find(doomed.row.id).filter(image::time_deleted.is_null());
            diesel::update(row).set(image::time_deleted.eq(now)).execute(conn).await?;
            volume::release(conn, &doomed.volume).await
        })
        .await
    }
}

//! Projects, and the paging of lists.

use crate::harness::{Rack, Spec, refusal};
use futures::TryStreamExt;
use oxide::ClientProjectsExt;
use oxide::types::NameOrIdSortMode::{IdAscending, NameAscending, NameDescending};

#[tokio::test]
async fn a_project_is_created_renamed_and_deleted() {
    let rack = Rack::new().await;
    let text = "'); DROP TABLE project; -- \u{1f415}";
    let create = rack.sdk.project_create().body_map(|body| body.name("lab").description(text));
    let id = create.send().await.unwrap().id;
    assert_eq!(refusal(rack.project_create("lab").await).code, "ObjectAlreadyExists");

    let rename = |name: &str| {
        let name = name.parse::<oxide::types::Name>().unwrap();
        rack.sdk.project_update().project(id).body_map(|body| body.name(name)).send()
    };
    refusal(rename("demo").await).assert_is(400, "already exists: project \"demo\"");
    let renamed = rename("works").await.unwrap();
    assert!(renamed.description == text && renamed.time_modified > renamed.time_created);
    assert_eq!(rack.sdk.project_view().project("works").send().await.unwrap().id, id);

    rack.sdk.project_delete().project("works").send().await.unwrap();
    assert_eq!(refusal(rack.sdk.project_view().project(id).send().await).code, "ObjectNotFound");
    assert_ne!(rack.project_create("works").await.unwrap().id, id);
}

#[tokio::test]
async fn a_project_is_never_deleted_from_under_an_instance() {
    for serializable in [false, true] {
        let rack = Rack::with(Spec { serializable, ..Spec::default() }).await;
        let delete = || rack.sdk.project_delete().project("demo").send();
        let id = rack.stopped("web").await;
        refusal(delete().await).assert_is(400, "holds instance \"web\"");
        rack.delete(id).await.unwrap();
        for _ in 0..20 {
            match tokio::join!(rack.try_create("web", |body| body.start(false)), delete()) {
                (Ok(instance), deleted) => {
                    assert_eq!(refusal(deleted).status, 400);
                    rack.delete(instance.id).await.unwrap();
                }
                (created, deleted) => {
                    assert!(deleted.is_ok() && refusal(created).status == 404);
                    rack.project_create("demo").await.unwrap();
                }
            }
        }
    }
}

#[tokio::test]
async fn paging_in_any_order_gives_each_project_once() {
    let rack = Rack::new().await;
    for name in ["b", "a-1", "z", "aB", "ab", "m"] {
        rack.project_create(name).await.unwrap();
    }
    let list = async |order| -> Vec<_> {
        rack.sdk.project_list().limit(2).sort_by(order).stream().try_collect().await.unwrap()
    };
    let names =
        async |order| list(order).await.iter().map(|it| it.name.to_string()).collect::<Vec<_>>();
    assert_eq!(names(NameAscending).await, ["a-1", "aB", "ab", "b", "demo", "m", "z"]);
    assert_eq!(names(NameDescending).await, ["z", "m", "demo", "b", "ab", "aB", "a-1"]);
    let ids: Vec<_> = list(IdAscending).await.iter().map(|it| it.id).collect();
    assert!(ids.len() == 7 && ids.is_sorted_by(|a, b| a < b));

    // The next page is the same though the rows before it, its own key among them, have gone.
    let token = rack.sdk.project_list().limit(2).send().await.unwrap().next_page.clone().unwrap();
    for name in ["a-1", "aB"] {
        rack.sdk.project_delete().project(name).send().await.unwrap();
    }
    let next = rack.sdk.project_list().limit(2).page_token(token).send().await.unwrap();
    assert_eq!(next.items.iter().map(|it| it.name.as_str()).collect::<Vec<_>>(), ["ab", "b"]);
}

//! Keyset pagination. Keys are unique, so no row is skipped or repeated as others come and go.

use musher_api::external::{NameOrIdSortMode, NamedKey};
use musher_api::extract::PageRequest;

/// Up to `limit` rows, those that follow the key `after`.
#[derive(Clone, Debug)]
pub struct Page<K> {
    pub after: Option<K>,
    pub limit: u32,
}

impl<S, K: Clone> From<&PageRequest<S, K>> for Page<K> {
    fn from(request: &PageRequest<S, K>) -> Self {
        Self { after: request.after.clone(), limit: request.limit }
    }
}

/// A page of objects that can be listed by name or by ID.
#[derive(Clone, Debug)]
pub struct NamedPage {
    pub order: NameOrIdSortMode,
    pub page: Page<NamedKey>,
}

/// Narrows a boxed query to one page.
macro_rules! paginate {
    ($query:expr, $page:expr, $column:expr) => {
        paginate!($query, $page, $column, asc, gt, |key| key)
    };
    ($query:expr, $page:expr, $column:expr, $order:ident, $beyond:ident, |$key:ident| $value:expr) => {{
        let query = $query.order($column.$order()).limit($page.limit.into());
        match &$page.after {
            Some($key) => query.filter($column.$beyond($value)),
            None => query,
        }
    }};
}
pub(crate) use paginate;

/// The same, in order of `$time` and then of `$id`. `$from` is `$beyond` or equal, by which the index
/// finds the page's start.
macro_rules! paginate_by_time {
    ($query:expr, $page:expr, $time:expr, $id:expr, $order:ident, $from:ident, $beyond:ident) => {{
        let query = $query.order(($time.$order(), $id.$order())).limit($page.limit.into());
        match $page.after {
            Some(key) => query
                .filter($time.$from(key.time))
                .filter($time.$beyond(key.time).or($id.$beyond(key.id))),
            None => query,
        }
    }};
}
pub(crate) use paginate_by_time;

/// Narrows a boxed query on a table with `name` and `id` to one [`NamedPage`].
macro_rules! paginate_named {
    ($query:expr, $named:expr, $table:ident) => {{
        use musher_api::external::NameOrIdSortMode as Order;
        use $crate::pagination::paginate;
        let (query, page) = ($query, &$named.page);
        match $named.order {
            Order::NameAscending => paginate!(query, page, $table::name, asc, gt, |key| &key.name),
            Order::NameDescending => {
                paginate!(query, page, $table::name, desc, lt, |key| &key.name)
            }
            Order::IdAscending => paginate!(query, page, $table::id, asc, gt, |key| key.id),
        }
    }};
}
pub(crate) use paginate_named;

/// Narrows a boxed query on a table with `name` and `id` to the row that a `NameOrId` means.
macro_rules! by_name_or_id {
    ($query:expr, $key:expr, $table:ident) => {
        match $key {
            musher_common::NameOrId::Id(id) => $query.filter($table::id.eq(id)),
            musher_common::NameOrId::Name(name) => $query.filter($table::name.eq(name)),
        }
    };
}
pub(crate) use by_name_or_id;

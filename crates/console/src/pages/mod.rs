//! The console's pages.

mod names;
mod network;
mod overview;
mod parts;

use crate::{Condition, Desk, Status, html};

/// Longer lists are cut, and say so.
const MAX_ROWS: usize = 200;

/// What a page is drawn from.
pub(crate) struct View<'a> {
    pub(crate) desk: &'a Desk,
    pub(crate) status: &'a Status,
    pub(crate) query: &'a str,
    pub(crate) token: &'a str,
}

pub(crate) fn render(path: &str, view: &View<'_>) -> Option<String> {
    let (_, title) = html::TABS.into_iter().find(|(known, _)| *known == path)?;
    let content = match path {
        "/tunnels" => network::tunnels(view),
        "/peers" => network::peers(view),
        "/clients" => parts::clients(view),
        "/services" => parts::services(view),
        "/names" => names::names(view),
        _ => overview::overview(view),
    };
    let condition = view.status.health().condition;
    // A page that reloads by itself disturbs its reader, so it does only while they wait for news.
    let reload = (path == "/" && condition != Condition::Working).then_some(5);
    Some(html::page(title, Some(condition), reload, &content))
}

/// What to say above a list of `total` things.
fn extent(total: usize) -> String {
    if total > MAX_ROWS { format!("The first {MAX_ROWS} of {total}") } else { String::new() }
}

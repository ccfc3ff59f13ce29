//! The console's port: who may ask, and what answers.

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::header::{ALLOW, AUTHORIZATION, HeaderName, HeaderValue, LOCATION, WWW_AUTHENTICATE};
use hyper::{Method, Request, Response, StatusCode};
use ramson_access::{Listener, Newcomer, Socket, Users};
use ramson_web::{Body, Handler, body, headers};
use subtle::ConstantTimeEq;

use crate::pages::{self, View};
use crate::{Condition, Desk, Order, guard, html, metrics};

const MAX_CONNECTIONS: usize = 128;
const MAX_FORM_LEN: usize = 1024;
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
pub(crate) const JSON: &str = "application/json";
const HEADERS: [(&str, &str); 6] = [
    ("cache-control", "no-store"),
    (
        "content-security-policy",
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; \
         base-uri 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    // With no-referrer, our own forms would come with `Origin: null`.
    ("referrer-policy", "same-origin"),
];

pub struct Console {
    pub desk: Arc<Desk>,
    /// Holds the password, if there is one, under an empty name.
    pub users: Users,
    /// The names that it answers to, besides addresses and `localhost`.
    pub hosts: Vec<String>,
    /// Random. Our forms carry it, and other sites cannot read it.
    pub token: String,
}

/// What answers a port's requests.
pub(crate) trait Site: Send + Sync + 'static {
    fn answer(&self, request: Request<Incoming>) -> impl Future<Output = Response<Body>> + Send;
}

/// It stays a newcomer, since an idle connection that is closed loses nothing.
struct Visit<S> {
    site: Arc<S>,
    _newcomer: Newcomer,
}

impl<S: Site> Handler for Visit<S> {
    const HALF_CLOSE: bool = true;

    async fn handle(&mut self, request: Request<Incoming>) -> Response<Body> {
        self.site.answer(request).await
    }
}

pub(crate) async fn serve(site: impl Site, listener: Listener) {
    let site = Arc::new(site);
    let visit = move |socket: Socket, _newcomer| {
        let visit = Visit { site: site.clone(), _newcomer };
        async move { ramson_web::serve(socket, visit).await.io.finish(&[]).await }
    };
    listener.serve(MAX_CONNECTIONS, visit).await;
}

impl Site for Console {
    async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        if !guard::is_our_host(request.headers(), &self.hosts) {
            let why = "The console does not answer to this host name. Open it by its address or \
                       as localhost, or add the name to console.hosts in the config.\n";
            return respond(StatusCode::FORBIDDEN, TEXT, why);
        }
        let login = headers::login(request.headers(), &AUTHORIZATION);
        let password = login.as_ref().map(|(_, password)| password.as_str());
        if request.uri().path() != "/health" && self.users.check(Some(""), password).await.is_err()
        {
            let why = "This needs console.password. Any user name will do.\n";
            let mut response = respond(StatusCode::UNAUTHORIZED, TEXT, why);
            headers::set(response.headers_mut(), WWW_AUTHENTICATE, ramson_web::headers::CHALLENGE);
            return response;
        }
        match (request.method(), request.uri().path()) {
            (&Method::POST, "/command") => self.command(request).await,
            (&Method::GET | &Method::HEAD, path) => {
                self.show(path, request.uri().query().unwrap_or(""))
            }
            _ => {
                let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "Use GET.\n");
                headers::set(response.headers_mut(), ALLOW, "GET, HEAD");
                response
            }
        }
    }
}

impl Console {
    /// Serves browsers and monitors, whose connections end with this future.
    pub async fn serve(self, listener: Listener) {
        serve(self, listener).await;
    }

    fn show(&self, path: &str, query: &str) -> Response<Body> {
        let status = self.desk.status();
        match path {
            "/metrics" => respond(StatusCode::OK, METRICS, metrics::render(&status)),
            "/status.json" => respond(StatusCode::OK, JSON, format!("{:#}\n", status.to_json())),
            "/health" => {
                let condition = status.health().condition;
                let is_well = condition == Condition::Working;
                let code = if is_well { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
                respond(code, TEXT, format!("{}\n", condition.key()))
            }
            _ => match pages::render(
                path,
                &View { desk: &self.desk, status: &status, query, token: &self.token },
            ) {
                Some(page) => respond(StatusCode::OK, HTML, page),
                None => notice(
                    StatusCode::NOT_FOUND,
                    "No such page",
                    "The console has nothing at this address.",
                ),
            },
        }
    }

    async fn command(&self, request: Request<Incoming>) -> Response<Body> {
        let is_ours = guard::is_our_origin(request.headers(), &self.hosts);
        let form =
            ramson_web::read_body(request.into_body(), MAX_FORM_LEN).await.unwrap_or_default();
        let token = ramson_web::field(&form, "token").unwrap_or_default();
        if !(is_ours && bool::from(token.as_bytes().ct_eq(self.token.as_bytes()))) {
            let why = "It did not come from a current page of this console. Open the overview and \
                       try again. If you reach the console under another name, add that to \
                       console.hosts in the config.";
            return notice(StatusCode::FORBIDDEN, "The command was refused", why);
        }
        let word = ramson_web::field(&form, "do").unwrap_or_default();
        if word == "refresh-names" {
            self.desk.names.refresh();
            return redirect("/names");
        }
        let Some(order) = Order::from_word(&word) else {
            return notice(StatusCode::BAD_REQUEST, "No such command", "Nothing was done.");
        };
        match (order, self.desk.order(order).await) {
            (_, Err(why)) => notice(StatusCode::CONFLICT, "Nothing has changed", &why),
            (Order::CancelStop, Ok(_)) => redirect("/"),
            (Order::Reload, Ok(done)) => notice(StatusCode::OK, "Reloaded", &done),
            (_, Ok(done)) => notice(StatusCode::OK, "Stopping", &done),
        }
    }
}

pub(crate) fn respond(
    status: StatusCode,
    kind: &'static str,
    content: impl Into<String>,
) -> Response<Body> {
    let mut response = Response::new(body(content.into()));
    *response.status_mut() = status;
    let pairs = HEADERS.into_iter().chain([("content-type", kind)]);
    response.headers_mut().extend(
        pairs.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    response
}

fn notice(status: StatusCode, title: &str, text: &str) -> Response<Body> {
    respond(status, HTML, html::notice(title, text))
}

fn redirect(path: &str) -> Response<Body> {
    let mut response = respond(StatusCode::SEE_OTHER, TEXT, "");
    headers::set(response.headers_mut(), LOCATION, path);
    response
}

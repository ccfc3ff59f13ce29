//! I2PControl, version 1: JSON-RPC 2.0 for existing monitors. It changes no setting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::header::ORIGIN;
use hyper::{Request, Response, StatusCode};
use parking_lot::Mutex;
use ramson_access::{Listener, Users};
use ramson_base::{OrderedMap, Rng};
use ramson_structures::Version;
use ramson_structures::encoding::to_base32;
use ramson_web::Body;
use serde_json::{Map, Value, json};

use crate::server::{JSON, Site, respond};
use crate::status::Reachability;
use crate::{Desk, Order, Status};

const MAX_REQUEST_LEN: usize = 16 << 10;
const MAX_TOKENS: usize = 256;
const TOKEN_LIFETIME: Duration = Duration::from_secs(86_400);

struct Fault(i32, &'static str);

const NOT_JSON: Fault = Fault(-32700, "JSON parse error");
const BAD_REQUEST: Fault = Fault(-32600, "Invalid request");
const NO_METHOD: Fault = Fault(-32601, "Method not found");
const BAD_PARAMETERS: Fault = Fault(-32602, "Invalid parameters");
const READ_ONLY: Fault = Fault(-32602, "Settings are changed in ramson's config file");
const NOT_DONE: Fault = Fault(-32603, "The router takes no orders now");
const BAD_PASSWORD: Fault = Fault(-32001, "Invalid password provided");
const NO_TOKEN: Fault = Fault(-32002, "No authentication token presented");
const BAD_TOKEN: Fault = Fault(-32003, "Authentication token does not exist");
const OLD_TOKEN: Fault = Fault(-32004, "The authentication token has expired");
const NO_VERSION: Fault = Fault(-32005, "The API version was not specified");
const BAD_VERSION: Fault = Fault(-32006, "The API version is not supported");

type Parameters = Map<String, Value>;

pub struct I2pControl {
    desk: Arc<Desk>,
    users: Users,
    /// With when each was given out, oldest first.
    tokens: Mutex<OrderedMap<String, Instant>>,
    rng: Mutex<Rng>,
}

impl Site for I2pControl {
    async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        // Only browsers send it, and no page has any business guessing the password.
        let (id, result) = if request.headers().contains_key(ORIGIN) {
            (Value::Null, Err(BAD_REQUEST))
        } else {
            let bytes = ramson_web::read_body(request.into_body(), MAX_REQUEST_LEN).await;
            match bytes.and_then(|bytes| serde_json::from_slice::<Value>(&bytes).ok()) {
                Some(call) => (call["id"].clone(), self.call(&call).await),
                None => (Value::Null, Err(NOT_JSON)),
            }
        };
        let (key, value) = match result {
            Ok(result) => ("result", result),
            Err(Fault(code, message)) => ("error", json!({ "code": code, "message": message })),
        };
        respond(StatusCode::OK, JSON, json!({ "jsonrpc": "2.0", "id": id, key: value }).to_string())
    }
}

impl I2pControl {
    /// `users` holds the password under an empty name.
    pub fn new(desk: Arc<Desk>, users: Users, rng: Rng) -> Self {
        Self { desk, users, tokens: Mutex::default(), rng: rng.into() }
    }

    /// Serves monitors, whose connections end with this future.
    pub async fn serve(self, listener: Listener) {
        crate::server::serve(self, listener).await;
    }

    async fn call(&self, call: &Value) -> Result<Value, Fault> {
        let method = call["method"].as_str().ok_or(BAD_REQUEST)?;
        let mut asked = call["params"].as_object().ok_or(BAD_PARAMETERS)?.clone();
        if method == "Authenticate" {
            return self.authenticate(&call["params"]).await;
        }
        self.check_token(&asked.remove("Token").ok_or(NO_TOKEN)?)?;
        match method {
            "Echo" => Ok(json!({ "Result": asked.get("Echo").ok_or(BAD_PARAMETERS)? })),
            "GetRate" => self
                .rate(&call["params"])
                .map(|rate| json!({ "Result": rate }))
                .ok_or(BAD_PARAMETERS),
            "RouterInfo" => Ok(each(&asked, &self.desk.status(), router_info).into()),
            "NetworkSetting" | "I2PControl" if asked.values().all(Value::is_null) => {
                let mut result = each(&asked, &self.desk.status(), setting);
                result.extend(
                    ["SettingsSaved", "RestartNeeded"].map(|key| (key.into(), false.into())),
                );
                Ok(result.into())
            }
            "NetworkSetting" | "I2PControl" => Err(READ_ONLY),
            "RouterManager" => self.manage(&asked).await,
            _ => Err(NO_METHOD),
        }
    }

    async fn authenticate(&self, asked: &Value) -> Result<Value, Fault> {
        match asked.get("API").ok_or(NO_VERSION)? {
            version if *version == 1 || *version == "1" => {}
            _ => return Err(BAD_VERSION),
        }
        self.users.check(Some(""), asked["Password"].as_str()).await.map_err(|_| BAD_PASSWORD)?;
        let (token, mut tokens) = (to_base32(&self.rng.lock().array::<20>()), self.tokens.lock());
        tokens.insert(token.clone(), self.desk.panel.clock.now().instant);
        if tokens.len() > MAX_TOKENS {
            tokens.pop_front();
        }
        Ok(json!({ "API": 1, "Token": token }))
    }

    fn check_token(&self, token: &Value) -> Result<(), Fault> {
        let (token, mut tokens) = (token.as_str().ok_or(BAD_TOKEN)?, self.tokens.lock());
        if self.desk.panel.clock.now().since(*tokens.get(token).ok_or(BAD_TOKEN)?) < TOKEN_LIFETIME
        {
            return Ok(());
        }
        tokens.remove(token);
        Err(OLD_TOKEN)
    }

    fn rate(&self, asked: &Value) -> Option<f64> {
        let period = Duration::from_millis(asked["Period"].as_u64()?.min(u32::MAX.into()));
        let [received, sent] = self.desk.history.lock().last(period, self.desk.sample()).rates();
        match asked["Stat"].as_str()? {
            "bw.recvRate" | "bw.receiveBps" => Some(received),
            "bw.sendRate" | "bw.sendBps" => Some(sent),
            "tunnel.participatingTunnels" => Some(self.desk.panel.transit().tunnels as f64),
            "router.activePeers" => Some(self.desk.panel.links.list().len() as f64),
            "router.knownPeers" => Some(self.desk.panel.routers.count() as f64),
            _ => None,
        }
    }

    async fn manage(&self, asked: &Parameters) -> Result<Value, Fault> {
        let [key] = asked.keys().collect::<Vec<_>>()[..] else { return Err(BAD_PARAMETERS) };
        let order = match key.as_str() {
            "FindUpdates" => return Ok(json!({ key: false })),
            "Shutdown" => Order::StopNow,
            "ShutdownGraceful" => Order::Stop,
            _ => return Err(BAD_PARAMETERS),
        };
        self.desk.order(order).await.map(|_| json!({ key: null })).map_err(|_| NOT_DONE)
    }
}

/// A key that we do not know is left out, so that a monitor still gets the rest.
fn each(
    asked: &Parameters,
    status: &Status,
    value: fn(&str, &Status) -> Option<Value>,
) -> Parameters {
    let answer =
        |key: &String| Some((key.clone(), value(key.strip_prefix("i2p.router.")?, status)?));
    asked.keys().filter_map(answer).collect()
}

fn router_info(key: &str, status: &Status) -> Option<Value> {
    Some(match key {
        "status" => status.health().condition.title().into(),
        "uptime" => (status.total.at.as_millis() as u64).into(),
        "version" => Version::OURS.to_string().into(),
        "net.bw.inbound.1s" | "net.bw.inbound.15s" => status.rates[0].into(),
        "net.bw.outbound.1s" | "net.bw.outbound.15s" => status.rates[1].into(),
        "net.status" => match status.reachability() {
            _ if status.has_wrong_clock() => 9,
            _ if status.peers == 0 && status.health().condition == crate::Condition::Failing => 13,
            Reachability::Reachable => 0,
            Reachability::Testing => 1,
            Reachability::Firewalled => 2,
            Reachability::Hidden => 3,
        }
        .into(),
        "net.tunnels.participating" => status.transit.into(),
        "netdb.activepeers" => status.peers.into(),
        "netdb.knownpeers" => status.known.into(),
        // Peers are weighed, and not sorted into tiers.
        "netdb.fastpeers" | "netdb.highcapacitypeers" => 0.into(),
        "netdb.isreseeding" => (status.known == 0 && status.facts.can_reseed).into(),
        // i2pd's additions.
        "net.tunnels.successrate" => status.recent.success().unwrap_or(0).into(),
        "net.total.received.bytes" => status.total.received.into(),
        "net.total.sent.bytes" => status.total.sent.into(),
        _ => return None,
    })
}

fn setting(key: &str, status: &Status) -> Option<Value> {
    let limit = status.terms.limit;
    let text = match key {
        "net.ntcp.port" | "net.ssu.port" => status.facts.port.to_string(),
        "net.ntcp.hostname" | "net.ssu.hostname" | "net.ssu.detectedip" => {
            status.addresses.first()?.ip().to_string()
        }
        "net.bw.in" | "net.bw.out" => {
            limit.map_or(1_000_000, |limit| limit.bytes_per_second / 1000).to_string()
        }
        "net.bw.share" => limit.map_or(100, |limit| limit.transit_percent).to_string(),
        _ => return None,
    };
    Some(text.into())
}

//! The flags of the HTTP port.

use url::Url;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Console", about = None, long_about = None)]
#[group(id = "web")]
pub struct Options {
    /// Where to serve the console and the HTTP API
    #[arg(long, value_name = "HOST:PORT")]
    pub web_listen: Option<String>,

    /// A name by which browsers reach the console. Addresses, localhost and the host of --web-listen
    /// need none. Repeat for each name
    #[arg(long, value_name = "NAME", requires = "web_listen", value_parser = host_name)]
    web_host: Vec<String>,

    /// The map beneath the answers: a URL of raster tiles with {z}, {x} and {y} in it, or that of a
    /// MapLibre style [default: a built-in outline of the world]
    #[arg(long, value_name = "URL", requires = "web_listen", value_parser = fetchable)]
    pub(crate) web_basemap: Option<String>,

    /// The credit that the map shows for those tiles
    #[arg(long, value_name = "TEXT", requires = "web_basemap")]
    pub(crate) web_basemap_credit: Option<String>,

    /// A further server from which that style loads tiles, fonts or icons. Repeat for each
    #[arg(long, value_name = "URL", requires = "web_basemap", value_parser = fetchable)]
    web_basemap_origin: Vec<String>,

    /// Let users sign in at --oidc-issuer, where the console is the public client of this id
    #[arg(long, value_name = "ID", requires_all = ["web_listen", "oidc_issuer"])]
    pub(crate) web_oidc_client: Option<String>,

    /// The scopes that the console asks for [default: openid]
    #[arg(long, value_name = "SCOPES", requires = "web_oidc_client")]
    pub(crate) web_oidc_scope: Option<String>,
}

impl Options {
    /// A stranger can point a name at this server, and then has pages of the same origin as its API.
    /// Nobody can do that with an address.
    pub(crate) fn knows_host(&self, host: &str) -> bool {
        let host = host.trim_end_matches('.');
        let listening = self
            .web_listen
            .iter()
            .filter_map(|own| own.rsplit_once(':'));
        let given = self.web_host.iter().map(String::as_str);
        let mut names = given
            .chain(listening.map(|(name, _)| name))
            .chain(["localhost"]);
        host.trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok()
            || names.any(|name| name.eq_ignore_ascii_case(host))
    }

    /// The other servers that the map may load from.
    pub(crate) fn basemap_origins(&self) -> impl Iterator<Item = String> {
        let urls = self.web_basemap.iter().chain(&self.web_basemap_origin);
        urls.filter_map(|url| origin(&Url::parse(url).ok()?))
    }
}

/// `None` unless it can stand in a content security policy.
pub(crate) fn origin(url: &Url) -> Option<String> {
    let origin = url.origin().ascii_serialization();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ":/.-_[]".contains(c);
    (origin.starts_with("http") && origin.chars().all(is_plain)).then_some(origin)
}

fn fetchable(text: &str) -> Result<String, &'static str> {
    let origin = Url::parse(text).ok().as_ref().and_then(origin);
    origin
        .map(|_| text.to_owned())
        .ok_or("give an http:// or https:// URL with a plain host name")
}

fn host_name(text: &str) -> Result<String, &'static str> {
    match url::Host::parse(text.trim_end_matches('.')) {
        Ok(host) => Ok(host.to_string()),
        Err(_) => Err("give the name alone, as in geofed.example.org"),
    }
}

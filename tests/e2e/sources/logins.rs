//! geofed connects to PostgreSQL where psql does, and refuses where psql refuses.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::processes::binary;
use crate::servers::{Postgres, READER_PASSWORD, program};

/// Whether psql gets in, after checking that geofed does the same. `home` is the user's folder.
fn connects(url: &str, variables: &[(&str, &str)], home: &Path) -> bool {
    let run = |program, arguments: &[&str]| {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("HOME", home)
            .envs(variables.iter().copied());
        command.args(arguments).output().unwrap()
    };
    let theirs = run(program("psql"), &["-Xwc", "SELECT 1", url]);
    let ours = run(binary("geofed"), &["tables", "--site", &format!("s={url}")]);
    let said = String::from_utf8_lossy(&[theirs.stderr, ours.stderr].concat()).into_owned();
    assert_eq!(
        ours.status.success(),
        theirs.status.success(),
        "{url} {variables:?}\n{said}"
    );
    theirs.status.success()
}

#[tokio::test]
async fn the_variables_and_files_of_libpq_are_followed() {
    let (server, home) = (Postgres::shared(), tempfile::tempdir().unwrap());
    let (database, authority) = (server.plain_database("login", "").await, server.authority());
    let (url, port, home) = (database.url(), server.port.to_string(), home.path());
    let named = url.replace("127.0.0.1", "localhost");
    let strict = [("PGSSLMODE", "verify-full"), ("PGSSLROOTCERT", &authority)];
    assert!(connects(&named, &strict, home));
    assert!(!connects(&url, &strict, home));
    assert!(!connects(&named, &strict[..1], home));
    assert!(connects(&format!("{url}?sslmode=require"), &strict, home));
    assert!(!connects(&format!("{url}?colour=red"), &[], home));

    let login = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", &port),
        ("PGUSER", "reader"),
        ("PGDATABASE", &database.name),
    ];
    assert!(!connects("postgresql://", &login, home));
    let passwords = home.join(".pgpass");
    std::fs::write(
        &passwords,
        format!("*:1:*:*:wrong\n127.0.0.1:{port}:*:reader:{READER_PASSWORD}\n"),
    )
    .unwrap();
    for (mode, is_read) in [(0o644, false), (0o600, true)] {
        std::fs::set_permissions(&passwords, PermissionsExt::from_mode(mode)).unwrap();
        assert_eq!(connects("postgresql://", &login, home), is_read);
    }
    let service = format!(
        "[water]\nhost=127.0.0.1\nport={port}\nuser=reader\ndbname={}\n",
        database.name
    );
    std::fs::write(home.join(".pg_service.conf"), service).unwrap();
    assert!(connects(
        "postgresql://?service=water",
        &[("PGPORT", "1")],
        home
    ));

    for (query, name) in [("colour=red", "colour"), ("sslcrl=a.crl", "sslcrl")] {
        let message = crate::processes::run(
            "geofed-agent",
            &["--source", &format!("{url}?{query}")],
            b"",
        )
        .failure();
        assert!(message.contains(&format!("parameter {name}")), "{message}");
    }
}

#[tokio::test]
async fn the_certificates_of_postgresql_s_manual_are_accepted() {
    let folder = tempfile::tempdir().unwrap();
    let (home, path) = (folder.path(), |name: &str| {
        folder.path().join(name).display().to_string()
    });
    // A request that is signed with no extensions gives a certificate of version 1.
    let script = "
        key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes'
        openssl req -x509 $key -keyout own.key -out own.pem -subj /CN=localhost
        openssl req -x509 $key -keyout root.key -out root.pem -subj /CN=root
        openssl req $key -keyout old.key -out old.csr -subj /CN=localhost
        openssl x509 -req -in old.csr -CA root.pem -CAkey root.key -set_serial 1 -out old.pem";
    assert!(
        Command::new("sh")
            .args(["-ec", script])
            .current_dir(home)
            .output()
            .unwrap()
            .status
            .success()
    );
    for (name, root, stranger, protocol) in [
        ("own", "own", "root", "TLSv1.3"),
        ("old", "root", "own", "TLSv1.3"),
        ("old", "root", "own", "TLSv1.2"),
    ] {
        let read =
            |ending: &str| std::fs::read_to_string(path(&format!("{name}.{ending}"))).unwrap();
        let server = Postgres::with_certificate(&read("pem"), &read("key"), protocol);
        let url = |host: &str, mode: &str| {
            format!(
                "postgresql://postgres@{host}:{}/postgres?sslmode={mode}",
                server.port
            )
        };
        let trusting =
            |host, mode, root| format!("{}&sslrootcert={}.pem", url(host, mode), path(root));
        assert!(connects(&url("localhost", "require"), &[], home));
        assert!(connects(
            &trusting("localhost", "verify-full", root),
            &[],
            home
        ));
        assert!(connects(
            &trusting("127.0.0.1", "verify-ca", root),
            &[],
            home
        ));
        assert!(!connects(
            &trusting("127.0.0.1", "verify-full", root),
            &[],
            home
        ));
        assert!(!connects(
            &trusting("localhost", "verify-ca", stranger),
            &[],
            home
        ));
    }
}

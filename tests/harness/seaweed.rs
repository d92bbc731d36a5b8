//! SeaweedFS as an S3 store of the test's own, with the demo's TLS certificate. `WEED` names its program.

use std::process::Stdio;

use serde_json::json;
use tokio::net::TcpSocket;

use super::ports::hold_any;
use super::tools::{Background, command};
use super::{Demo, eventually};

const PARTS: [&str; 4] = ["master", "volume", "filer", "s3"];
const ID: &str = "sample-id";
const SECRET: &str = "sample-secret";

pub(crate) struct Seaweed {
    /// The lines of an `[audit.archive]` that lead to it.
    pub(crate) settings: String,
    server: Background,
    held: Vec<TcpSocket>,
}

impl Seaweed {
    pub(crate) fn start(demo: &Demo) -> Self {
        let weed = std::env::var("WEED").expect("WEED must name SeaweedFS's `weed`");
        let credentials = [json!({ "accessKey": ID, "secretKey": SECRET })];
        let identity = json!({ "name": "test", "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"] });
        demo.write("s3.json", json!({ "identities": [identity] }).to_string());
        demo.write("s3.key", format!("{ID}\r\n{SECRET}\r\n"));
        std::fs::create_dir(demo.path("weed")).unwrap();

        let mut line = format!(
            "{weed} server -dir=weed -ip=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=16 \
            -volume.max=32 -volume.minFreeSpace=0 -filer -filer.localSocket=weed/filer.sock \
            -s3 -s3.config=s3.json -s3.localSocket=weed/s3.sock -s3.port.iceberg=0 \
            -s3.cert.file=kms/tls.pem -s3.key.file=kms/tls.key"
        );
        let (mut held, mut port) = (Vec::new(), 0);
        for part in PARTS {
            for flag in ["port.grpc", "port"] {
                port = held.push_mut(hold_any()).local_addr().unwrap().port();
                line += &format!(" -{part}.{flag}={port}");
            }
        }
        let mut server = command(demo.folder.path(), &line);
        let server = Background::start(server.stdout(Stdio::null()).stderr(Stdio::null()));

        let bucket = format!("https://localhost:{port}/logs");
        let put = |url: &str| {
            let signed = format!(
                "--aws-sigv4 aws:amz:us-east-1:s3 --user {ID}:{SECRET} -H x-amz-content-sha256:UNSIGNED-PAYLOAD"
            );
            let line = format!(
                "curl --fail --noproxy localhost --max-time 5 --cacert tls-ca.pem {signed} -X PUT {url}"
            );
            demo.run(&line).succeeded.then_some(())
        };
        eventually("the bucket", || put(&bucket));
        eventually("a volume", || {
            put(&format!("{bucket}/trial --data-binary @s3.json"))
        });
        Self {
            settings: format!(
                "url = '{bucket}/muhar'\ncredentials_file = 's3.key'\nca_certificates = 'tls-ca.pem'"
            ),
            server,
            held,
        }
    }
}

impl Drop for Seaweed {
    fn drop(&mut self) {
        // It would take ten seconds over an orderly stop.
        let _ = self.server.0.kill();
        for (part, ports) in PARTS.iter().zip(self.held.chunks(2)) {
            let port = ports[0].local_addr().unwrap().port();
            let _ = std::fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{port}.sock"));
        }
    }
}

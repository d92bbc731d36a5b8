// Signs `lease.pdf` at the demo's ESP. Run it in the demo's directory, with the ESP's URL.

use muhar_asp::pdf::{Layout, Options, Place, Prepared};
use muhar_asp::{Client, Document, Key, Request, Settings, SignatureType};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the ESP's URL")?;
    let mut settings = Settings::new(&url, "demo-asp", "kms/esp.pem");
    settings.ca_cert = Some("tls-ca.pem".into());
    let client = Client::new(&settings, Key::read("asp/key.pem".as_ref(), "")?)?;

    let mut options = Options::default();
    options.name = Some("Demo User 1".into());
    options.place = Place::Stamp(Layout::default());
    let pdf = Prepared::new(std::fs::read("lease.pdf")?, &options)?;

    let shown_at = "https://bank.example/lease.pdf";
    let lease = Document::new(pdf.hash(), SignatureType::Pkcs7Pdf, "Lease", shown_at);
    let transaction = client.start(&Request::new(vec![lease])).await?;
    println!("{}", client.link(&transaction));

    let signed = client.wait(&transaction).await?;
    let signature = signed.signatures[0].as_ref().ok_or("it was declined")?;
    Ok(std::fs::write("lease-signed.pdf", pdf.embed(signature)?)?)
}

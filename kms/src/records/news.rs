//! What holders are to be told of their keys. It waits here until the KYC service has it.

use muhar_database::{Statement, Store, sql};
use muhar_network::link::Client;
use muhar_protocol::api::{Code, KeyNews, Refusal, TellHolder};
use muhar_protocol::{CeremonyId, Username};

pub(crate) fn add(account: &Username, news: KeyNews) -> Statement {
    let json = serde_json::to_string(&news).expect("news is plain data");
    sql("INSERT INTO news VALUES ($1, $2) ON CONFLICT DO NOTHING")
        .bind(account)
        .bind(json)
}

pub(crate) async fn carry(store: &Store, kyc: &Client) -> Result<(), Refusal> {
    for row in store.rows(sql("SELECT * FROM news LIMIT 100")).await? {
        let username: Username = row.parse("account")?;
        let carried = sql("DELETE FROM news WHERE account = $1 AND news = $2")
            .bind(&username)
            .bind(row.get::<String>("news")?);
        let news = row.decode("news", |json: String| serde_json::from_str(&json))?;
        match kyc
            .call(CeremonyId::random(), TellHolder { username, news })
            .await
        {
            // It keeps until the KYC service has been upgraded.
            Err(refusal) if refusal.code == Code::NotOffered => break,
            other => other?,
        };
        store.commit([carried]).await?;
    }
    Ok(())
}

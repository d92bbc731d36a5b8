//! What holders are to be told of their keys. It waits here until the KYC service has it.

use muhar_database::{Error, Statement, Store, sql};
use muhar_protocol::Username;
use muhar_protocol::api::{KeyNews, TellHolder};

pub(crate) fn add(account: &Username, news: KeyNews) -> Statement {
    let json = serde_json::to_string(&news).expect("news is plain data");
    sql("INSERT INTO news VALUES ($1, $2) ON CONFLICT DO NOTHING")
        .bind(account)
        .bind(json)
}

/// The next hundred, each with the statement that removes it.
pub(crate) async fn waiting(
    store: &Store,
) -> Result<impl Iterator<Item = Result<(TellHolder, Statement), Error>>, Error> {
    let rows = store.rows(sql("SELECT * FROM news LIMIT 100")).await?;
    Ok(rows.into_iter().map(|row| {
        let username: Username = row.parse("account")?;
        let remove = sql("DELETE FROM news WHERE account = $1 AND news = $2");
        let remove = remove.bind(&username).bind(row.get::<String>("news")?);
        let news = row.decode("news", |json: String| serde_json::from_str(&json))?;
        Ok((TellHolder { username, news }, remove))
    }))
}

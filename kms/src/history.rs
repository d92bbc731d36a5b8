//! What each subscriber has signed (eSign 3.3, 4.5). It outlasts the transactions, as the logs do.

use jiff::Timestamp;
use muhar_protocol::Username;
use muhar_store::{Error, Row, Statement, Store, sql};

use crate::api::{History, PastSigning};

const PAGE: usize = 20;

/// Sorts as the times do, and tells apart two signings of one millisecond.
pub(crate) fn place(time: Timestamp, res_code: muhar_protocol::ResCode) -> String {
    format!("{:015}{res_code}", time.as_millisecond())
}

/// For the commit that ends the transaction.
pub(crate) fn add(account: &Username, signing: &PastSigning) -> Statement {
    let json = serde_json::to_string(signing).expect("a signing is plain data");
    sql("INSERT INTO history VALUES ($1, $2, $3)")
        .bind(account)
        .bind(&*signing.place)
        .bind(json)
}

/// Newest first.
pub(crate) async fn page(
    store: &Store,
    account: &Username,
    before: Option<&str>,
) -> Result<History, Error> {
    let query = sql(
        "SELECT signing FROM history WHERE account = $1 AND place < $2 ORDER BY place DESC LIMIT $3",
    );
    let rows = store
        .rows(
            query
                .bind(account)
                .bind(before.unwrap_or("9"))
                .bind(PAGE as i64 + 1),
        )
        .await?;
    Ok(History {
        has_more: rows.len() > PAGE,
        signings: rows.iter().take(PAGE).map(read).collect::<Result<_, _>>()?,
    })
}

pub(crate) async fn find(
    store: &Store,
    account: &Username,
    place: &str,
) -> Result<Option<PastSigning>, Error> {
    let query = sql("SELECT signing FROM history WHERE account = $1 AND place = $2");
    store
        .row(query.bind(account).bind(place))
        .await?
        .as_ref()
        .map(read)
        .transpose()
}

fn read(row: &Row) -> Result<PastSigning, Error> {
    row.decode("signing", |json: String| serde_json::from_str(&json))
}

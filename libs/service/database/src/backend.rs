//! The two drivers behind one type.

use crate::postgres::Postgres;
use crate::sqlite::Sqlite;
use crate::statement::{Group, Outcomes};
use crate::{Error, Row, Statement};

#[derive(Clone)]
pub(crate) enum Backend {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

impl Backend {
    pub(crate) async fn rows(&self, query: &Statement) -> Result<Vec<Row>, Error> {
        match self {
            Self::Sqlite(database) => database.rows(query).await,
            // Its future is large, and would be copied with that of each request.
            Self::Postgres(database) => Box::pin(database.rows(query)).await,
        }
    }

    /// One transaction and one sync for all.
    pub(crate) async fn commit(&self, group: Group) -> Result<Outcomes, Error> {
        match self {
            Self::Sqlite(database) => database.commit(group).await,
            Self::Postgres(database) => database.commit(&group).await,
        }
    }

    pub(crate) async fn close(&self) {
        match self {
            Self::Sqlite(database) => database.close().await,
            Self::Postgres(database) => database.close().await,
        }
    }
}

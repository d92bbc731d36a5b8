//! A group's statements in one transaction, and in few round trips.

use sqlx::{Connection, PgConnection};

use super::{bulk, execute, partitions};
use crate::statement::{Group, Outcomes};
use crate::{Error, Statement};

/// Why one caller's statements were not applied.
enum Failure {
    /// Nothing of them is in the transaction.
    Clean(Error),
    /// The transaction cannot go on.
    Spoiling(Error),
    /// Nor can it after this: the table lacks a partition for one of these periods.
    NoPartition(&'static str, Vec<i64>, Error),
}

/// Savepoints would double the round trips. So where one caller spoils the transaction, it begins
/// again without that caller.
pub(super) async fn apply(connection: &mut PgConnection, group: &Group) -> sqlx::Result<Outcomes> {
    if group.len() > 1
        && group
            .iter()
            .all(|own| matches!(&own[..], [only] if only.is_deferred))
    {
        // They are nearly always all applied, and then need not be told apart.
        let mut transaction = connection.begin().await?;
        if apply_one(&mut transaction, group.iter().flatten())
            .await?
            .is_ok()
        {
            return transaction
                .commit()
                .await
                .map(|()| vec![Ok(()); group.len()]);
        }
        transaction.rollback().await?;
    }
    let (mut left_out, mut provided) = (vec![Ok(()); group.len()], Vec::new());
    'again: while left_out.iter().any(Result::is_ok) {
        let (mut transaction, mut outcomes) = (connection.begin().await?, left_out.clone());
        let callers = group.iter().enumerate();
        for (at, statements) in callers.filter(|&(at, _)| left_out[at].is_ok()) {
            match apply_one(&mut transaction, statements.iter()).await? {
                Ok(()) => {}
                Err(Failure::Clean(error)) => outcomes[at] = Err(error),
                Err(Failure::NoPartition(table, periods, _))
                    if !provided.contains(&(at, table)) =>
                {
                    transaction.rollback().await?;
                    let mut own = connection.begin().await?;
                    partitions::provide(&mut own, table, periods).await?;
                    own.commit().await?;
                    provided.push((at, table));
                    continue 'again;
                }
                Err(Failure::Spoiling(error) | Failure::NoPartition(.., error)) => {
                    transaction.rollback().await?;
                    left_out[at] = Err(error);
                    continue 'again;
                }
            }
        }
        transaction.commit().await?;
        return Ok(outcomes);
    }
    Ok(left_out)
}

/// Two nodes' groups took the same rows in different orders. Nothing of this one was written.
pub(super) fn is_deadlock(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| code == "40P01")
}

/// The outer error is the whole group's.
async fn apply_one(
    connection: &mut PgConnection,
    statements: impl Iterator<Item = &Statement>,
) -> sqlx::Result<Result<(), Failure>> {
    for (at, step) in steps(statements).into_iter().enumerate() {
        let first = step[0];
        let changed = match step[..] {
            [only] => execute(connection, only.text, &only.values).await,
            _ => bulk::execute(connection, &step).await,
        };
        let failure = match changed {
            Ok(changed) if !first.is_guarded || changed == step.len() as u64 => continue,
            Ok(0) if at == 0 => Failure::Clean(Error::Conflict),
            Ok(_) => Failure::Spoiling(Error::Conflict),
            Err(error) => match first.table().filter(|_| partitions::is_missing(&error)) {
                Some(table) => {
                    let periods = step
                        .iter()
                        .filter_map(|row| row.values.last()?.as_integer());
                    Failure::NoPartition(table, periods.collect(), error.into())
                }
                None if error.as_database_error().is_none() || is_deadlock(&error) => {
                    return Err(error);
                }
                None => Failure::Spoiling(error.into()),
            },
        };
        return Ok(Err(failure));
    }
    Ok(Ok(()))
}

/// The plain statements one by one, and then the deferred ones of each text together.
fn steps<'a>(statements: impl Iterator<Item = &'a Statement>) -> Vec<Vec<&'a Statement>> {
    let (mut steps, mut deferred) = (Vec::new(), Vec::<Vec<&Statement>>::new());
    for statement in statements {
        let is_like = |other: &Statement| {
            (other.text, other.is_guarded) == (statement.text, statement.is_guarded)
        };
        match deferred.iter_mut().find(|step| is_like(step[0])) {
            _ if !statement.is_deferred => steps.push(vec![statement]),
            Some(step) => step.push(statement),
            None => deferred.push(vec![statement]),
        }
    }
    steps.extend(deferred);
    steps
}

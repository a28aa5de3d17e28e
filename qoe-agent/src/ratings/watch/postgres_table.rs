//! A monitoring table in PostgreSQL.

use anyhow::Result;
use itertools::Itertools;
use postgres::Client;

use super::database::{Cells, MonitoringTable, Outcome, Statements, check_updated, quoted};

pub struct PostgresTable {
    client: Client,
    name: String,
}

impl PostgresTable {
    pub fn new(client: Client, name: &str) -> Self {
        Self { client, name: quoted(name) }
    }
}

impl MonitoringTable for PostgresTable {
    fn columns(&mut self) -> Result<Vec<String>> {
        let all = self.client.prepare(&format!("SELECT * FROM {}", self.name))?;
        Ok(all.columns().iter().map(|column| column.name().to_owned()).collect())
    }

    fn execute(&mut self, statements: &str) -> Result<()> {
        // The statements of one simple query form one transaction.
        Ok(self.client.batch_execute(statements)?)
    }

    fn integer(&mut self, query: &str) -> Result<Option<i32>> {
        Ok(self.client.query_one(query, &[])?.try_get(0)?)
    }

    /// A locked row keeps its place, so the table needs no key. Other watchers pass it by.
    fn judge_batch(
        &mut self,
        sql: &Statements,
        judge: &mut dyn FnMut(Cells) -> Outcome,
    ) -> Result<usize> {
        let mut transaction = self.client.transaction()?;
        let select = sql.select("tableoid, ctid::text", |name| format!("{name}::text"));
        let rows = transaction.query(&format!("{select} FOR NO KEY UPDATE SKIP LOCKED"), &[])?;
        let update = transaction.prepare(&sql.update("tableoid = $6 AND ctid = $7::text::tid"))?;
        for row in &rows {
            let (partition, place): (u32, &str) = (row.try_get(0)?, row.try_get(1)?);
            let cells = (2..row.len()).map(|column| row.try_get(column)).try_collect()?;
            let Outcome { class, confidence, meets_target, remedies, error } = judge(cells);
            check_updated(transaction.execute(
                &update,
                &[&class, &confidence, &meets_target, &remedies, &error, &partition, &place],
            )?)?;
        }
        transaction.commit()?;
        Ok(rows.len())
    }
}

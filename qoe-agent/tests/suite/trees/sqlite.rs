//! `tree watch --db` on SQLite.

use rusqlite::Connection;
use serde_json::{Value, json};

use super::{Desk, each};
use crate::support::eventually_eq;

const WATCH: &str = "watch paper.json --db db --interval 10ms";

fn database(desk: &Desk, statements: &str) -> Connection {
    let connection = Connection::open(desk.path("db")).unwrap();
    connection.execute_batch(statements).unwrap();
    connection
}

fn count(connection: &Connection, rows: &str) -> i64 {
    connection.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get(0)).unwrap()
}

#[test]
fn each_row_gets_its_verdict_or_its_fault_whatever_the_names() {
    let desk = Desk::new();
    let db = database(
        &desk,
        r#"CREATE TABLE "a"";--" ("k""ey" TEXT PRIMARY KEY, "frame""rate" ANY, bitrate ANY, ti ANY)
               STRICT, WITHOUT ROWID;
           INSERT INTO "a"";--" VALUES ('a', 10, '32', 70.0), ('b', 25, NULL, ''), ('c', 'fast', 1, 1);"#,
    );
    desk.text(&format!("{WATCH} --once --table a\";--"));
    let query = r#"SELECT json_group_array(json_array(qoe_class, qoe_meets_target, qoe_error,
                   qoe_format, json(qoe_remedies))) FROM "a"";--""#;
    let rows: String = db.query_row(query, [], |row| row.get(0)).unwrap();
    let mut rows: Value = serde_json::from_str(&rows).unwrap();
    assert_eq!(each(&rows[0][4].take(), "cost"), [2.5, 17.0]);
    let fault = "column \"Framerate\": \"fast\" is not a number";
    assert_eq!(
        rows,
        json!([["no", 0, null, 1, null], ["yes", 1, null, 1, []], [null, null, fault, 1, null]])
    );

    db.execute_batch(r#"UPDATE "a"";--" SET qoe_format = 2; CREATE TABLE thin (ti)"#).unwrap();
    desk.refuses(&format!("{WATCH} --table a\";--"), "results in format 2");
    desk.refuses(&format!("{WATCH} --table thin"), "needs the columns");
    desk.refuses(WATCH, "\"monitoring\": it does not exist");
    desk.refuses("watch paper.json --db paper.txt", "not a database");
    desk.refuses("watch paper.json --db nowhere", "no SQLite file");
}

#[test]
fn a_kill_in_mid_batch_loses_no_row_and_repeats_none() {
    let desk = Desk::new();
    // While the gate has a row, the update of row 700 never ends.
    let db = database(
        &desk,
        "CREATE TABLE monitoring (Framerate, Bitrate, TI);
         CREATE TABLE updates (id);
         CREATE TABLE gate AS SELECT 700 AS id;
         WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1200)
             INSERT INTO monitoring SELECT i % 25, 32, 70 FROM n;
         CREATE TRIGGER audit AFTER UPDATE ON monitoring BEGIN
             INSERT INTO updates VALUES (new.rowid);
             SELECT count(*) FROM (WITH spin(id) AS
                 (SELECT id FROM gate WHERE id = new.rowid UNION ALL SELECT id FROM spin) SELECT * FROM spin);
         END;",
    );
    let watcher = desk.spawn(WATCH);
    eventually_eq(|| (count(&db, "updates"), desk.path("db-journal").exists()), &(500, true));
    drop(watcher);
    db.execute_batch("DELETE FROM gate").unwrap();
    assert_eq!(count(&db, "monitoring WHERE qoe_class IS NOT NULL"), 500);

    let _watcher = desk.spawn(WATCH);
    eventually_eq(|| count(&db, "updates"), &1200);
    db.execute_batch("INSERT INTO monitoring (Framerate) VALUES (30)").unwrap();
    eventually_eq(
        || count(&db, "monitoring WHERE (qoe_class = 'yes') = (Framerate > 12.5)"),
        &1201,
    );
    assert_eq!(
        (count(&db, "updates"), count(&db, "(SELECT DISTINCT id FROM updates)")),
        (1201, 1201)
    );
}

// Random reads and writes over a schema that has every indirection that tracking has to follow.
import { times } from '../support/wait.js'

const KEYS = 8

/** Every table and view has the integer columns id, ref and n, so any can stand in for another. */
export const SCHEMA = `
  CREATE TABLE makers (id int PRIMARY KEY, ref int, n int);
  CREATE TABLE items (id int PRIMARY KEY, ref int REFERENCES makers ON DELETE CASCADE ON UPDATE CASCADE, n int);
  CREATE TABLE notes (id int PRIMARY KEY, ref int REFERENCES items ON DELETE SET NULL ON UPDATE CASCADE, n int);
  CREATE TABLE codes (id int PRIMARY KEY, ref int UNIQUE DEFERRABLE INITIALLY DEFERRED, n int UNIQUE);
  CREATE TABLE totals (id int PRIMARY KEY, ref int, n int);
  CREATE TABLE events (id int PRIMARY KEY, ref int, n int) PARTITION BY RANGE (id);
  CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (4);
  CREATE TABLE late PARTITION OF events DEFAULT;
  CREATE TABLE animals (id int PRIMARY KEY, ref int, n int);
  CREATE TABLE cats (PRIMARY KEY (id)) INHERITS (animals);
  CREATE SEQUENCE next_id MINVALUE 0 MAXVALUE ${KEYS - 1} CYCLE;
  CREATE VIEW swapped AS SELECT n AS id, ref, id AS n FROM items;
  CREATE VIEW joined AS SELECT s.id, m.n AS ref, s.n FROM swapped s JOIN makers m ON m.id = s.ref;
  CREATE FUNCTION most() RETURNS int STABLE LANGUAGE sql AS 'SELECT max(n) FROM notes';
  CREATE FUNCTION count_it() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN UPDATE totals SET n = n + 1 WHERE id = 1; RETURN NULL; END';
  CREATE TRIGGER declared AFTER UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION count_it();
  CREATE TRIGGER undeclared AFTER DELETE ON codes FOR EACH ROW EXECUTE FUNCTION count_it();
  ${['makers', 'items', 'notes', 'codes', 'totals', 'events', 'animals', 'cats']
    .map((table) => `INSERT INTO ${table} SELECT i, i, i FROM generate_series(0, ${KEYS - 3}) i;`)
    .join('\n')}
  ${['makers', 'items', 'notes', 'events']
    .map((table) => `ALTER TABLE ${table} ALTER id SET DEFAULT nextval('next_id');`)
    .join('\n')}`

export const OPTIONS = { triggers: { declared: { writes: ['totals'] } } }

const TABLES = 'makers items notes codes totals events early late animals cats'.split(' ')

export function randomSql({ below, pick, chance }) {
  /** Builds one statement, with each value either inlined or as a parameter. */
  function statement(build) {
    const values = []
    const value = () => (chance(0.5) ? `${below(KEYS)}` : `$${values.push(below(KEYS))}::int`)
    const list = () => `$${values.push(times(2, () => below(KEYS)))}`
    const column = (of) => `${of}.${pick(['id', 'id', 'id', 'ref', 'n'])}`
    const source = (depth) =>
      depth > 0 && chance(0.2) ? `(${select(depth - 1)})` : pick([...TABLES, 'swapped', 'joined'])
    const condition = (of, depth) =>
      pick([
        ...times(4, () => () => `${of}.id = ${value()}`),
        () => `${column(of)} IN (${value()}, ${value()})`,
        () => `${column(of)} = ANY(${list()})`,
        () => `${column(of)} > ${value()}`,
        ...(depth > 0
          ? [
              () =>
                `(${condition(of, 0)} ${pick(['AND', 'OR', 'AND NOT'])} ${condition(of, depth - 1)})`,
              () => `${column(of)} IN (SELECT id FROM (${select(depth - 1)}) s)`,
            ]
          : []),
      ])()
    const select = (depth) =>
      pick([
        ...times(
          4,
          () => () => `SELECT a.* FROM ${source(depth)} a WHERE ${condition('a', depth)}`,
        ),
        () =>
          `SELECT a.id, b.ref, b.n FROM ${source(depth)} a ${pick(['', 'LEFT', 'RIGHT', 'FULL'])} JOIN ` +
          `${source(0)} b ON ${column('a')} = ${column('b')} WHERE ${condition(pick(['a', 'b']), depth)}`,
        () =>
          `SELECT count(*)::int id, 0 AS ref, max(n) n FROM ${source(0)} a WHERE ${condition('a', 0)}`,
        ...(depth > 0
          ? [
              () => `(${select(depth - 1)}) UNION (${select(depth - 1)})`,
              () =>
                `WITH ${pick(TABLES)} AS (${select(depth - 1)}) SELECT a.* FROM ${source(0)} a WHERE ${condition('a', 0)}`,
              () =>
                `SELECT id, ref, ${chance(0.2) ? 'most()' : `(SELECT max(n) FROM ${source(0)})`} n FROM ${source(0)} a WHERE ${condition('a', 0)}`,
            ]
          : []),
      ])()
    const target = () => pick([...TABLES, 'swapped'])
    const row = () => `(${chance(0.2) ? 'DEFAULT' : value()}, ${value()}, ${value()})`
    const insert = (table) => `INSERT INTO ${table} AS a (id, ref, n) VALUES ${row()}`
    const update = () =>
      `UPDATE ${target()} a SET ${pick(['n', 'n', 'n', 'ref', 'id'])} = ${value()} WHERE ${condition('a', 1)}`
    const write = () =>
      pick([
        update,
        update,
        update,
        () => insert(target()),
        () => `${insert(pick(TABLES))} ON CONFLICT (id) DO UPDATE SET n = EXCLUDED.n`,
        () => `${insert(pick(TABLES))} ON CONFLICT (id) DO UPDATE SET ref = EXCLUDED.ref`,
        () => `${insert('codes')} ON CONFLICT (n) DO UPDATE SET ref = EXCLUDED.ref`,
        () =>
          `INSERT INTO ${pick(TABLES.slice(4))} SELECT * FROM (${select(0)}) s WHERE id >= 0 ON CONFLICT (id) DO NOTHING`,
        () => `DELETE FROM ${target()} a WHERE ${condition('a', 0)}`,
        () =>
          `UPDATE ${target()} a SET n = b.n FROM ${source(0)} b WHERE a.ref = b.id AND ${condition(pick(['a', 'b']), 0)}`,
        () => `WITH changed AS (${update()} RETURNING a.id) SELECT FROM changed WHERE id = 0`,
      ])()
    return { text: build({ select, write }), values }
  }

  const read = () => statement(({ select }) => `SELECT * FROM (${select(2)}) r ORDER BY 1, 2, 3`)
  // A read that is not wrapped, so that its row count is taken as proof that rows exist.
  const plainRead = () => statement(({ select }) => select(0))
  const write = () => statement((make) => make.write())
  const control = (text) => ({ text, values: [] })
  const part = () =>
    chance(0.3)
      ? [control('SAVEPOINT s'), write(), control(pick(['ROLLBACK TO s', 'RELEASE s']))]
      : [write(), ...(chance(0.1) ? [control('COMMIT AND CHAIN')] : [])]
  return {
    read: () => (chance(0.5) ? read() : plainRead()),
    write,
    /** One statement, or a transaction. Many fail on a constraint, some of them only at COMMIT. */
    writes: () =>
      chance(0.6)
        ? [write()]
        : [control('BEGIN'), ...part(), ...part(), control(chance(0.85) ? 'COMMIT' : 'ROLLBACK')],
  }
}

/** Rows in an order that does not depend on the plan. */
export const textOf = (rows) =>
  rows
    .map((row) => JSON.stringify(row))
    .sort()
    .join()

// Random reads and writes for MySQL. The shapes that it shares with PostgreSQL come from that generator.
import { randomForum as standardForum } from '../postgres/random-forum.js'
import { times } from '../support/wait.js'

const KEYS = 6
const TABLES = ['users', 'posts', 'notes', 'likes']
const PARENTS = { users: 'users', posts: 'users', notes: 'posts' }

const table = (name, more) => `
  CREATE TABLE ${name} (
    id int NOT NULL AUTO_INCREMENT, ref int ${name === 'posts' ? 'NOT NULL' : ''}, code tinyint unsigned UNIQUE, a int, b int,
    slug varchar(2) NOT NULL UNIQUE, word char(2), sum int AS (a + b) STORED,
    INDEX (a), INDEX (word), INDEX (sum), ${more};`
const child = (parent, rule) =>
  `PRIMARY KEY (id), FOREIGN KEY (ref) REFERENCES ${parent} (id) ON DELETE ${rule} ON UPDATE CASCADE)`

export const REFILL = TABLES.map((name, at) => {
  const rows = times(KEYS - 1, (n) => {
    const i = n + 1
    return `(${i}, ${at ? 1 + ((i * at) % 3) : n >> 1 || null}, ${n === at ? null : n}, ${i % 3 === 2 ? null : i % 3}, ${i % 2}, 's${i}', 'w${i % 2}')`
  })
  return `INSERT IGNORE INTO ${name} (id, ref, code, a, b, slug, word) VALUES ${rows}`
})

export const SCHEMA = `
  ${table('users', child('users', 'SET NULL'))}
  ${table('posts', child('users', 'CASCADE'))}
  ${table('notes', child('posts', 'SET NULL'))}
  ${table('likes', 'PRIMARY KEY (id, ref)) ENGINE = MyISAM')}
  CREATE TABLE totals (n int);
  CREATE TRIGGER stamp BEFORE UPDATE ON notes FOR EACH ROW SET NEW.b = (coalesce(OLD.b, 0) + 1) % 3;
  CREATE TRIGGER shift BEFORE INSERT ON likes FOR EACH ROW SET NEW.code = (NEW.code + NEW.a) % ${KEYS};
  CREATE TRIGGER declared AFTER UPDATE ON posts FOR EACH ROW INSERT INTO totals VALUES (1);
  CREATE VIEW swapped AS SELECT id AS code, a AS b, b AS a FROM notes;
  ${REFILL.join(';')}`

export const OPTIONS = { triggers: { declared: { writes: ['totals'], columns: [] } } }

/** Each is invalidated only by a write that names the right value. */
export const NARROW_READS = TABLES.flatMap((name) =>
  [
    'code = 0',
    ...times(KEYS, (at) => [`slug = 's${at}'`, `id = ${at + 1}`]).flat(),
    ...times(3, (at) => `ref = ${at + 1}`),
  ].map((condition) => ({ sql: `SELECT count(*), max(b) FROM ${name} WHERE ${condition}` })),
)

/** Neither the rows nor the items of a JSON list come in a certain order. */
export const textOf = (rows) =>
  rows
    .map((row) =>
      JSON.stringify(row, (key, value) =>
        key === 'list' ? textOf(typeof value === 'string' ? JSON.parse(value) : value) : value,
      ),
    )
    .sort()
    .join()

export const send = (on, { sql, values, isPrepared }) =>
  on[isPrepared ? 'execute' : 'query'](sql, values)

/** MariaDB refuses a subquery in FROM that uses outer columns, so some of the reads fail there. */
export function randomForum(random) {
  const { below, pick, chance } = random
  const standard = standardForum(random)

  /** Takes a text with `$1` for each value. MySQL refuses a number that is prepared as a double in OFFSET. */
  function finished({ text, values }) {
    const inOrder = []
    const sql = text.replace(/\$(\d+)/g, (_, at) => (inOrder.push(values[at - 1]), '?'))
    return { sql, values: inOrder, isPrepared: chance(0.3) && !sql.includes('OFFSET ?') }
  }

  function standardRead() {
    const { text, values } = standard.read()
    if (text.includes('json_agg')) return statement(nested)
    return finished({
      text: text.replace(/::\w+| COLLATE loose/g, '').replaceAll('FULL', 'RIGHT'),
      values,
    })
  }

  function statement(build) {
    const values = []
    const valueFor = (column) => {
      let value = below(['a', 'b', 'ref'].includes(column) ? 4 : KEYS)
      if (column === 'slug')
        value = `${pick(['s', 's', 's', 'S', 'š'])}${value}${chance(0.2) ? 'x' : ''}`
      else if (column === 'word') value = `${pick(['w', 'W'])}${value % 2}${chance(0.1) ? ' ' : ''}`
      else if (column === 'code' && chance(0.15)) value = -1
      else if (chance(0.12)) value = pick([`0${value}`, `${value}`, `${value}x`, value + 0.4, true])
      if (chance(0.5)) return `$${values.push(value)}`
      return typeof value === 'string' ? `'${value}'` : value
    }
    const test = (of) => {
      const column = pick(['id', 'id', 'ref', 'ref', 'slug', 'slug', 'code', 'a', 'b', 'word'])
      const equality = () =>
        `${of}.${chance(0.2) ? column.toUpperCase() : column} = ${valueFor(column)}`
      return pick([
        ...times(6, () => equality),
        () => `${of}.${column} IN (${valueFor(column)}, ${valueFor(column)})`,
        () => `(${equality()} ${pick(['OR', 'XOR', '||', 'AND'])} ${test(of)})`,
        () => `(${of}.id, ${of}.ref) IN ((${valueFor('id')}, ${valueFor('ref')}), (2, 2))`,
        () => `${of}.${column} <=> ${chance(0.5) ? 'NULL' : valueFor(column)}`,
      ])()
    }
    return finished({ text: build({ valueFor, test }), values })
  }

  /** Rows with their relatives nested in JSON, as Drizzle and Kysely ask for them. */
  function nested({ test }) {
    const name = pick(TABLES.slice(0, 3))
    const limit = () => (chance(0.4) ? `LIMIT ${1 + below(2)}` : '')
    const rows = `${pick(TABLES)} c WHERE c.ref = p.id ${chance(0.3) ? `AND ${test('c')}` : ''}`
    const item = pick(['json_array(c.id, c.a)', "json_object('a', c.a, 'slug', c.slug)", 'c.b'])
    const from = chance(0.5) ? rows : `(SELECT * FROM ${rows} ORDER BY id, ref ${limit()}) c`
    const parent = pick(["json_object('id', id, 'a', a)", 'json_array(b)', 'json_array(b, id)'])
    return `SELECT ${pick(['p.id', 'p.*', 'p.slug'])}, (SELECT coalesce(json_arrayagg(${item}), '[]') FROM ${from}) AS list,
      (SELECT ${parent} FROM ${PARENTS[name]} WHERE id = p.ref) AS parent FROM ${name} p
      ${chance(0.6) ? `WHERE ${test('p')}` : ''} ORDER BY p.id ${chance(0.2) ? 'LIMIT 1, 2' : limit()}`
  }

  function ownRead({ test }) {
    const name = pick(TABLES)
    const count = `(SELECT count(*) FROM ${pick(TABLES)} c WHERE c.ref = t.id) AS n`
    return pick([
      ...times(
        5,
        () => () =>
          `SELECT ${pick(['*', 'id, b', 'slug, b', 'b', 'count(*)'])} FROM ${name} t WHERE ${test('t')}`,
      ),
      () => `SELECT t.id, t.a AS x, ${count} FROM ${name} t HAVING ${pick(['n > 0', 'x = 1'])}`,
      () => `SELECT t.id, ${count} FROM ${name} t ORDER BY -n, id, ref LIMIT 2`,
      () =>
        `SELECT t.id, u.b FROM ${name} t ${pick(['', 'LEFT'])} JOIN ${pick(TABLES)} u USING (${pick(['slug', 'word', 'code'])}) WHERE ${test('t')}`,
      () => pick(['SELECT count(*) FROM totals', 'SELECT * FROM swapped WHERE code = 2']),
    ])()
  }

  function write({ valueFor, test }) {
    const [name, other] = [pick(TABLES), pick(TABLES)]
    const ignore = chance(0.4) ? 'IGNORE' : ''
    const valueOrNull = (column) => (chance(0.1) ? pick(['NULL', 'DEFAULT']) : valueFor(column))
    const settable = () =>
      times(pick([1, 1, 2]), () =>
        pick(['a', 'b', 'b', 'b', 'ref', 'ref', 'code', 'slug', 'word', 'id']),
      )
    const set = (of = 't') =>
      settable().map(
        (one) =>
          `${of}.${one} = ${one === 'b' && chance(0.5) ? `(coalesce(${of}.b, 0) + 1) % 3` : valueOrNull(one)}`,
      )
    const rows = () => {
      const columns = ['id', 'ref', 'code', 'a', 'b', 'slug', 'word'].filter(() => chance(0.75))
      return `INTO ${name} (${columns}) VALUES ${times(pick([1, 1, 2]), () => `(${columns.map(valueOrNull)})`)}`
    }
    const joined = `${name} t ${pick(['', 'LEFT', 'RIGHT'])} JOIN ${other} u ON u.ref = t.id ${chance(0.3) ? `AND ${test(pick(['t', 'u']))}` : ''}`
    const either = () => pick(['t', 'u'])
    return pick([
      ...times(3, () => () => `UPDATE ${ignore} ${name} t SET ${set()} WHERE ${test('t')}`),
      ...times(3, () => () => `UPDATE ${name} t SET ${set()} WHERE id = ${valueFor('id')}`),
      ...times(2, () => () => `INSERT ${ignore} ${rows()}`),
      ...times(
        2,
        () => () =>
          `INSERT ${rows()} ON DUPLICATE KEY UPDATE ${settable().map((one) => `${one} = ${pick([`VALUES(${one})`, `VALUES(${one})`, one, '1'])}`)}`,
      ),
      () => `REPLACE ${rows()}`,
      () => `DELETE FROM ${name} WHERE ${test(name)} ${chance(0.3) ? 'ORDER BY id LIMIT 1' : ''}`,
      () => `UPDATE ${joined} SET ${set(either())} WHERE ${test(either())}`,
      () =>
        chance(0.8)
          ? `DELETE ${pick(['t', 'u', 't, u'])} FROM ${joined} WHERE ${test(either())}`
          : `UPDATE swapped SET a = ${below(3)} WHERE code = 2`,
    ])()
  }

  const plain = (sql) => ({ sql })
  const oneWrite = () => (chance(0.2) ? plain(pick(REFILL)) : statement(write))
  const part = () =>
    chance(0.3)
      ? [plain('SAVEPOINT s'), oneWrite(), plain(pick(['ROLLBACK TO s', 'RELEASE SAVEPOINT s']))]
      : [oneWrite()]
  const end = () => plain(chance(0.7) ? 'COMMIT' : 'ROLLBACK')
  return {
    read: () =>
      pick([standardRead, standardRead, () => pick(NARROW_READS), () => statement(ownRead)])(),
    /** One statement, or a transaction. Many fail on a constraint, and some leave rows with no parent. */
    writes: () =>
      pick([
        ...times(10, () => () => [oneWrite()]),
        () => [plain('BEGIN'), ...part(), ...part(), end()],
        () => [
          plain('BEGIN'),
          oneWrite(),
          plain(pick(['BEGIN', 'CREATE TABLE totals (n int)'])),
          oneWrite(),
          end(),
        ],
        () => [
          plain('SET autocommit = 0'),
          ...part(),
          end(),
          oneWrite(),
          plain('SET autocommit = 1'),
        ],
        () => [
          plain('SET foreign_key_checks = 0'),
          oneWrite(),
          plain('SET foreign_key_checks = 1'),
        ],
        () => [plain("SET sql_mode = ''"), oneWrite(), oneWrite(), plain('SET sql_mode = DEFAULT')],
      ])(),
  }
}

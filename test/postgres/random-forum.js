// Random reads and writes of every shape that precise invalidation tells apart. Each read has one right
// answer, since it is either ordered in full or compared as a set.
import { times } from '../support/wait.js'

const KEYS = 6

/** Each table has the integer columns id, ref, code, a, b and sum, and the texts slug and word. */
const table = (name, ref, key = 'PRIMARY KEY (id)') => `
  CREATE TABLE ${name} (
    id int NOT NULL DEFAULT nextval('ids'), ref int ${ref}, code int UNIQUE, a int, b int,
    slug text NOT NULL UNIQUE DEFAULT 's' || nextval('ids'), word text COLLATE loose,
    sum int GENERATED ALWAYS AS (a + b) STORED, ${key});
  CREATE INDEX ON ${name} (a); CREATE INDEX ON ${name} (word); CREATE INDEX ON ${name} (sum);`

export const SCHEMA = `
  CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
  CREATE SEQUENCE ids MINVALUE 0 MAXVALUE ${KEYS + 2} CYCLE;
  ${table('users', 'REFERENCES users ON DELETE SET NULL ON UPDATE CASCADE')}
  ${table('posts', 'NOT NULL DEFAULT 0 REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE')}
  ${table('notes', 'REFERENCES posts ON DELETE SET NULL ON UPDATE CASCADE')}
  ${table('likes', 'NOT NULL DEFAULT 0', 'PRIMARY KEY (id, ref)')}
  CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN NEW.b := (coalesce(OLD.b, 0) + 1); RETURN NEW; END';
  CREATE TRIGGER stamp BEFORE UPDATE ON notes FOR EACH ROW EXECUTE FUNCTION stamp();
  CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN NEW.code := (NEW.code + NEW.a) % ${KEYS}; RETURN NEW; END';
  CREATE TRIGGER shift BEFORE INSERT ON likes FOR EACH ROW EXECUTE FUNCTION shift();`

export const OPTIONS = { functions: { shift: {} } }

const TABLES = ['users', 'posts', 'notes', 'likes']

export const REFILL = TABLES.map(
  (name, at) => `INSERT INTO ${name} (id, ref, code, a, b, slug, word)
    SELECT i, ${at ? `i * ${at} % 3` : 'nullif(i / 2, i)'}, nullif(i, ${at}), nullif(i % 3, 2), i % 2, 's' || i, 'w' || i % 2
    FROM generate_series(0, ${KEYS - 2}) i ON CONFLICT DO NOTHING`,
)

const PARENTS = { users: 'users', posts: 'users', notes: 'posts', likes: 'posts' }
const NUMBERS = ['id', 'ref', 'code', 'a', 'b', 'sum']

export function randomForum({ below, pick, chance }) {
  function statement(build) {
    const values = []
    const given = (value, text = String(value)) => (chance(0.5) ? text : `$${values.push(value)}`)
    const valueFor = (column) => {
      if (column === 'slug' || column === 'word') {
        const text = column === 'slug' ? `s${below(KEYS)}` : `${pick(['w', 'W'])}${below(2)}`
        return given(text, `'${text}'`)
      }
      const number = below(['a', 'b', 'ref', 'sum'].includes(column) ? 3 : KEYS)
      return chance(0.1) ? `'0${number}'` : given(number)
    }
    const test = (of) => {
      const column = pick([
        'id',
        'id',
        'ref',
        'ref',
        'slug',
        'slug',
        'code',
        'a',
        'b',
        'word',
        'sum',
      ])
      const name = `${of}.${column}`
      return pick([
        ...times(5, () => () => `${name} = ${valueFor(column)}`),
        () => `${name} IN (${valueFor(column)}, ${valueFor(column)})`,
        () => `(${name} = ${valueFor(column)} OR ${test(of)})`,
        () => `${name} = ${valueFor(column)} AND ${test(of)}`,
        () => `${name} > ${valueFor(column)}`,
        () => `${name} IS ${pick(['', 'NOT'])} NULL`,
      ])()
    }
    return { text: build({ valueFor, test, given }), values }
  }

  let aliases = 0

  function select({ test, given }, depth, outer) {
    const own = `t${aliases++}`
    const name = outer && chance(0.7) ? outer.name : pick(TABLES)
    const isDerived = depth > 0 && chance(0.3)
    const source = isDerived ? `(${select({ test, given }, depth - 1).text})` : name
    const members = [{ alias: own, name }]
    const link = (alias, table, other) => {
      const [mine, theirs] = chance(0.15)
        ? [pick(NUMBERS), pick(NUMBERS)]
        : PARENTS[other.name] === table && chance(0.8)
          ? ['id', 'ref']
          : ['ref', 'id']
      return `${alias}.${mine} = ${other.alias}.${theirs}`
    }
    const near = (other) => (chance(0.5) ? PARENTS[other.name] : pick(TABLES))
    const inner = (other) => select({ test, given }, depth - 1, { other, name: near(other), link })
    let from = `${source} ${own}`
    for (let joins = pick([0, 0, 1, 1, 2]); joins > 0; joins--) {
      const other = pick(members)
      const [alias, joined] = [`t${aliases++}`, near(other)]
      const kind = pick(['', '', 'LEFT', 'LEFT', 'LEFT', 'LEFT', 'RIGHT', 'FULL'])
      const more = () =>
        kind !== 'FULL' && chance(0.2) ? ` AND ${test(pick([alias, other.alias]))}` : ''
      from +=
        depth > 0 && chance(0.2)
          ? ` ${pick(['', 'LEFT'])} JOIN LATERAL (${inner(other).text}) ${alias} ON true`
          : ` ${kind} JOIN ${joined} ${alias} ON ${link(alias, joined, other)}${more()}`
      members.push({ alias, name: joined })
    }
    const any = () => (chance(0.6) ? own : pick(members).alias)
    const where = [
      outer && outer.link(own, name, outer.other),
      chance(outer ? 0.2 : 0.6) && test(any()),
      depth > 0 && chance(0.12) && `${pick(['', 'NOT'])} EXISTS (${inner(pick(members)).text})`,
      depth > 0 &&
        chance(0.05) &&
        `${any()}.id ${pick(['', 'NOT'])} IN (SELECT ref FROM (${inner(pick(members)).text}) s)`,
    ].filter(Boolean)

    const mode = pick(['rows', 'rows', 'rows', 'rows', 'rows', 'groups', 'total', 'distinct'])
    const keys = mode === 'groups' ? [`${any()}.${pick(['id', 'id', 'ref'])}`] : []
    const aggregate = () =>
      pick([
        () => 'count(*)::int',
        () => `count(${pick(['', 'DISTINCT '])}${pick(members).alias}.${pick(NUMBERS)})::int`,
        () => `max(${pick(members).alias}.${pick(NUMBERS)})`,
      ])()
    const number = (usual) => {
      if (mode === 'total') return chance(0.4) ? aggregate() : '0'
      if (mode === 'groups') return usual === 'id' ? keys[0] : chance(0.4) ? aggregate() : '0'
      if (depth > 0 && chance(0.06))
        return `(SELECT ${pick(['count(*)::int', 'max(a)'])} FROM (${inner(pick(members)).text}) s)`
      if (chance(0.02)) return `(count(*) OVER (PARTITION BY ${any()}.a))::int`
      if (chance(0.35)) return '0'
      return chance(0.7) ? `${any()}.${usual}` : `${pick(members).alias}.${pick(NUMBERS)}`
    }
    const text = (column) =>
      mode === 'groups' || mode === 'total' || chance(0.4) ? "'x'::text" : `${any()}.${column}`
    const outputs = [
      ...NUMBERS.map((column) => `${number(column)} AS ${column}`),
      `${text('slug')} AS slug`,
      `'w0' COLLATE loose AS word`,
    ]
    // Ordering by every member's key leaves no tie, and decides by fewer columns than by all outputs.
    const isKeyed = mode === 'rows' && !from.includes('(')
    const tail = isKeyed
      ? members.flatMap(({ alias, name: table }) =>
          table === 'likes' ? [`${alias}.id`, `${alias}.ref`] : `${alias}.id`,
        )
      : keys.length > 0
        ? keys
        : times(7, (at) => at + 1)
    const first =
      chance(0.4) &&
      (mode === 'rows' ? `${any()}.${pick(NUMBERS)} DESC` : mode === 'groups' && aggregate())
    const paging = chance(0.45)
      ? `ORDER BY ${[first, ...tail].filter(Boolean)} LIMIT ${1 + below(3)} ${chance(0.4) ? `OFFSET ${given(below(3))}` : ''}`
      : ''
    return {
      text: `SELECT ${mode === 'distinct' ? 'DISTINCT' : ''} ${outputs} FROM ${from}
        ${where.length > 0 ? `WHERE ${where.join(' AND ')}` : ''}
        ${keys.length > 0 ? `GROUP BY ${keys} ${chance(0.2) ? `HAVING ${aggregate()} > 1` : ''}` : ''} ${paging}`,
      inner,
      name,
    }
  }

  /** Rows with their relatives nested in JSON, as Drizzle and Kysely ask for them. */
  function nested(tools) {
    const name = pick(TABLES.slice(0, 3))
    const child = pick(TABLES)
    const limit = () => (chance(0.4) ? `LIMIT ${1 + below(2)}` : '')
    const rows = `SELECT * FROM ${child} c WHERE c.ref = p.id ${chance(0.3) ? `AND ${tools.test('c')}` : ''} ORDER BY id, ref ${limit()}`
    const item = pick([
      'c',
      'json_build_array(c.id, c.a)',
      "json_build_object('a', c.a, 'slug', c.slug)",
      'c.b',
    ])
    const list = `SELECT coalesce(json_agg(${item} ORDER BY c.id, c.ref), '[]') AS list FROM (${rows}) c`
    const parent = `SELECT to_json(o) FROM (SELECT ${pick(['id, a', 'b', '*'])} FROM ${PARENTS[name]} WHERE id = p.ref) o`
    const isLateral = chance(0.5)
    return `SELECT ${pick(['p.id', 'p.*', 'p.slug'])}, ${isLateral ? 'l.list' : `(${list}) AS list`}, (${parent}) AS parent
      FROM ${name} p ${isLateral ? `LEFT JOIN LATERAL (${list}) l ON true` : ''}
      ${chance(0.6) ? `WHERE ${tools.test('p')}` : ''} ORDER BY p.id ${limit()} ${chance(0.2) ? 'OFFSET 1' : ''}`
  }

  const simple = ({ test }) =>
    `SELECT ${pick(['*', 'id, b', 'slug, b', 'b', 'count(*)', 'id, ref, word'])} FROM ${pick(TABLES)} t WHERE ${test('t')}`

  /** A page that is filtered or joined after it was cut. */
  const paged = ({ test }) =>
    `SELECT t.id, t.b FROM (SELECT * FROM ${pick(TABLES)} ORDER BY a, id, ref LIMIT ${2 + below(2)}) t
      ${chance(0.3) ? 'LEFT JOIN notes n ON n.ref = t.id' : ''} WHERE ${test('t')}`

  function write({ valueFor, test }) {
    const name = pick(TABLES)
    const returning = pick(['', '', '', 'RETURNING *', 'RETURNING id', 'RETURNING ref, slug'])
    const valueOrNull = (column) => (chance(0.1) ? 'NULL' : valueFor(column))
    const settable = ['a', 'b', 'b', 'b', 'ref', 'ref', 'code', 'slug', 'word', 'id']
    const set = () =>
      [...new Set(times(pick([1, 1, 2]), () => pick(settable)))].map((column) =>
        column === 'b' && chance(0.5)
          ? 'b = (coalesce(t.b, 0) + 1) % 3'
          : `${column} = ${valueOrNull(column)}`,
      )
    const insert = () => {
      const columns = ['id', 'ref', 'code', 'a', 'b', 'slug', 'word'].filter(() => chance(0.7))
      const rows = times(pick([1, 1, 2]), () => `(${columns.map(valueOrNull)})`)
      return `INSERT INTO ${name} AS t ${columns.length > 0 ? `(${columns}) VALUES ${rows}` : 'DEFAULT VALUES'}`
    }
    const conflict = pick([name === 'likes' ? 'id, ref' : 'id', 'slug', 'code'])
    return `${pick([
      ...times(3, () => () => `UPDATE ${name} t SET ${set()} WHERE ${test('t')}`),
      ...times(4, () => () => `UPDATE ${name} t SET ${set()} WHERE id = ${valueFor('id')}`),
      ...times(3, () => insert),
      () => `${insert()} ON CONFLICT (${conflict}) DO UPDATE SET ${set()}`,
      ...times(2, () => () => `DELETE FROM ${name} t WHERE ${test('t')}`),
    ])()} ${returning}`
  }

  return {
    read: () =>
      statement(
        pick([
          simple,
          nested,
          paged,
          ...times(3, () => (tools) => select(tools, pick([0, 0, 1, 1, 2])).text),
        ]),
      ),
    write: () => statement(write),
  }
}

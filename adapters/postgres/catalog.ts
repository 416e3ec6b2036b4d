// One query for all that the catalog says about what a statement touches. It reads only system
// catalogs, so it waits for no lock on a table, and any role may run it.
import type {
  Action,
  Column,
  Fact,
  Index,
  KnownSchemas,
  News,
  Reach,
} from '../../src/sql/catalog/facts.js'
import type { Change } from '../../src/sql/statement.js'
import { KEY_TYPES } from './statements/operands.js'
import { columnsSetIn } from './statements/trigger-body.js'

// No function of these extensions writes a table, or reads one of the app's.
const PURE_EXTENSIONS = `'uuid-ossp', 'pgcrypto', 'pg_trgm', 'unaccent', 'citext', 'hstore', 'ltree',
  'vector', 'fuzzystrmatch', 'btree_gin', 'btree_gist', 'intarray', 'cube', 'earthdistance', 'isn',
  'moddatetime', 'pg_uuidv7'`

// PostgreSQL's own functions that run SQL, that change with no write, and that change something.
const RUNS_SQL = `'^((query|table|cursor|schema|database)_to_xml|ts_stat$|ts_rewrite$)'`
const DRIFTS = `'^(now|(clock|statement|transaction)_timestamp|timeofday|currval|lastval|pg_sequence_last_value|lo_get|loread)$'`
const HAS_EFFECT = `'^(nextval|setval|pg_notify|pg_logical_emit_message|lowrite|lo_(creat|create|from_bytea|import|put|truncate|truncate64|unlink))$'`

/** Copies of one database have the same system identifier, but hardly the same start time. */
const NAME = `extract(epoch FROM pg_postmaster_start_time()) || ' ' || current_database()`

// A change to a row gives it another xmin, so a schema's sum differs after any DDL in it.
const BY_TABLE = {
  attribute: 'attrelid',
  index: 'indrelid',
  trigger: 'tgrelid',
  rewrite: 'ev_class',
  policy: 'polrelid',
  attrdef: 'adrelid',
  inherits: 'inhrelid',
}
const BY_SCHEMA = { class: 'rel', proc: 'pro', operator: 'opr', constraint: 'con', type: 'typ' }
const CHANGES = [
  ...Object.entries(BY_SCHEMA).map(
    ([name, start]) => `SELECT ${start}namespace, xmin FROM pg_${name}`,
  ),
  ...Object.entries(BY_TABLE).map(
    ([name, table]) =>
      `SELECT relnamespace, o.xmin FROM pg_${name} o JOIN pg_class c ON c.oid = ${table} WHERE c.oid >= 16384`,
  ),
  'SELECT pronamespace, o.xmin FROM pg_cast o JOIN pg_proc p ON p.oid = castfunc',
].join(' UNION ALL ')

const names = (relation: string, numbers: string) => `(
  SELECT json_agg(attname ORDER BY at) FROM unnest(${numbers}) WITH ORDINALITY k (number, at)
  JOIN pg_attribute ON attrelid = ${relation} AND attnum = number)`

// Each fact has its schema, and another schema that it names. Whatever comes with PostgreSQL itself
// has an oid below 16384, and has no row in pg_depend.
const FACTS = `routines AS NOT MATERIALIZED (
  SELECT p.*, CASE
    WHEN p.oid < 16384 THEN (p.proname ~ ${RUNS_SQL})::int
    WHEN e.extname IN (${PURE_EXTENSIONS}) THEN 0
    WHEN e.extname = 'postgis' AND p.provolatile <> 'v' THEN 0
    WHEN p.prokind = 'a' AND EXISTS (SELECT FROM pg_aggregate JOIN pg_proc f
      ON f.oid IN (aggtransfn, aggfinalfn) WHERE aggfnoid = p.oid AND f.provolatile = 'v') THEN 2
    WHEN e.extname IS NOT NULL AND p.provolatile = 'i' THEN 0
    WHEN p.provolatile = 'v' THEN 2
    ELSE 1 END AS reach
  FROM pg_proc p
  LEFT JOIN pg_depend d ON d.classid = 'pg_proc'::regclass AND d.objid = p.oid AND d.deptype = 'e'
  LEFT JOIN pg_extension e ON e.oid = d.refobjid
), relations AS NOT MATERIALIZED (
  SELECT * FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relpersistence <> 't'
), own AS (
  SELECT oid, relname, relnamespace, relkind, relrowsecurity, relispartition FROM relations
  WHERE relnamespace IN (SELECT id FROM stale)
), owners (class, id, relation, through, tree) AS (
  SELECT 'pg_rewrite'::regclass, r.oid, c.oid, 'view', CASE WHEN c.oid >= 16384 THEN ev_action::text END
  FROM own c JOIN pg_rewrite r ON c.oid = ev_class WHERE ev_type = '1' AND relkind = 'v'
  UNION ALL SELECT 'pg_policy'::regclass, p.oid, c.oid, 'policy', polqual::text
  FROM own c JOIN pg_policy p ON c.oid = polrelid
  UNION ALL SELECT 'pg_attrdef'::regclass, d.oid, c.oid, 'default', NULL
  FROM own c JOIN pg_attrdef d ON c.oid = adrelid
  UNION ALL SELECT 'pg_constraint'::regclass, k.oid, c.oid, 'default', NULL
  FROM own c JOIN pg_constraint k ON c.oid = conrelid WHERE contype = 'c'
), type_calls (type, call, schema, through) AS (
  WITH RECURSIVE direct (type, call, through) AS (
    SELECT objid, refobjid, 'default' FROM pg_depend JOIN pg_type t ON t.oid = objid AND typtype = 'd'
    WHERE classid = 'pg_type'::regclass AND refclassid = 'pg_proc'::regclass
    UNION SELECT contypid, refobjid, 'default' FROM pg_constraint k JOIN pg_depend ON objid = k.oid
    WHERE contypid <> 0 AND classid = 'pg_constraint'::regclass AND refclassid = 'pg_proc'::regclass
    UNION SELECT unnest(CASE WHEN castcontext = 'e' THEN ARRAY[casttarget] ELSE ARRAY[casttarget, castsource] END),
      castfunc, CASE WHEN castcontext = 'e' THEN 'cast' ELSE 'policy' END
    FROM pg_cast WHERE castfunc >= 16384
  ), inherited AS (
    SELECT * FROM direct UNION SELECT t.oid, call, through FROM inherited
    JOIN pg_type t ON t.oid >= 16384 AND type IN (typbasetype, typelem)
  ) SELECT type, proname, pronamespace, through FROM inherited JOIN routines r ON r.oid = call WHERE reach > 0
), facts (schema, other, fact) AS (
  SELECT relnamespace, NULL::oid, json_build_array('relation', relname, relkind, relrowsecurity, (
    SELECT json_agg(json_build_array(attname,
      CASE WHEN NOT coalesce(collisdeterministic, true) THEN '' WHEN base.typtype = 'e' THEN 'text'
        WHEN base.oid < 16384 THEN base.typname ELSE '' END,
      attnotnull, atthasdef OR attidentity <> '' OR t.typtype = 'd', attgenerated) ORDER BY attnum)
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    JOIN pg_type base ON base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    LEFT JOIN pg_collation o ON o.oid = attcollation
    WHERE attrelid = c.oid AND c.oid >= 16384 AND relkind <> 'v' AND attnum > 0 AND NOT attisdropped))
  FROM own c
  UNION ALL SELECT relnamespace, NULL, json_build_array('index', relname,
    CASE WHEN indisprimary AND NOT indisexclusion THEN 'primary'
      WHEN indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND NOT indisexclusion THEN 'unique' ELSE 'plain' END,
    ${names('indrelid', '(indkey::int2[])[:indnkeyatts - 1]')})
  FROM own c JOIN pg_index ON indrelid = c.oid WHERE c.oid >= 16384
  UNION ALL SELECT c.relnamespace, p.relnamespace, json_build_array('parent', c.relname, p.relname, c.relispartition)
  FROM pg_inherits JOIN own c ON c.oid = inhrelid JOIN relations p ON p.oid = inhparent
  UNION ALL SELECT c.relnamespace, coalesce(t.relnamespace, pronamespace, oprnamespace),
    json_build_array('uses', c.relname, through, t.relname, coalesce(proname, oprname))
  FROM owners JOIN own c ON c.oid = relation JOIN pg_depend ON classid = class AND objid = id
  LEFT JOIN relations t ON refclassid = 'pg_class'::regclass AND t.oid = refobjid
    AND t.oid <> c.oid AND through <> 'default'
  LEFT JOIN pg_proc p ON refclassid = 'pg_proc'::regclass AND p.oid = refobjid
  LEFT JOIN pg_operator o ON refclassid = 'pg_operator'::regclass AND o.oid = refobjid
  WHERE coalesce(t.relname, proname, oprname) IS NOT NULL
  UNION ALL SELECT relnamespace, NULL, json_build_array('uses', relname, through, NULL, proname)
  FROM owners JOIN own c ON c.oid = relation, regexp_matches(tree, ':funcid (\\d+)', 'g') found
  JOIN pg_proc p ON p.oid = found[1]::oid
  WHERE p.oid < 16384 AND (proname ~ ${RUNS_SQL} OR proname ~ ${DRIFTS} OR proname ~ ${HAS_EFFECT})
  UNION ALL SELECT relnamespace, NULL, json_build_array('uses', relname, through, NULL, 'now')
  FROM owners JOIN own c ON c.oid = relation WHERE tree ~ 'SQLVALUEFUNCTION :op [0-8] '
  UNION ALL SELECT relnamespace, schema, json_build_array('uses', relname, through, NULL, call)
  FROM type_calls JOIN pg_attribute ON atttypid = type AND attnum > 0 JOIN own c ON c.oid = attrelid
  WHERE through <> 'cast'
  UNION ALL SELECT schema, typnamespace, json_build_array('type', typname, call)
  FROM type_calls JOIN pg_type t ON t.oid = type WHERE schema IN (SELECT id FROM stale)
  UNION ALL SELECT relnamespace, NULL, json_build_array('rule', relname)
  FROM pg_rewrite JOIN own c ON c.oid = ev_class WHERE ev_type <> '1'
  UNION ALL SELECT relnamespace, pronamespace, json_build_array('trigger', relname, tgname, proname, tgtype,
    CASE WHEN lanname = 'plpgsql' AND length(prosrc) < 2000 THEN prosrc END,
    CASE WHEN lanname = 'c' AND prosrc = 'moddatetime' THEN encode(tgargs, 'hex') END)
  FROM pg_trigger JOIN own c ON c.oid = tgrelid JOIN pg_proc p ON p.oid = tgfoid
  JOIN pg_language l ON l.oid = prolang
  WHERE NOT tgisinternal AND tgenabled <> 'D' AND proname !~ '^herdless_[0-9a-f]{16}$'
  UNION ALL SELECT c.relnamespace, p.relnamespace, json_build_array('reference', c.relname, p.relname,
    confdeltype, confupdtype, ${names('confrelid', 'confkey')}, ${names('conrelid', 'conkey')}, convalidated)
  FROM pg_constraint JOIN relations p ON p.oid = confrelid JOIN own c ON c.oid = conrelid
  WHERE contype = 'f'
  UNION ALL SELECT pronamespace, NULL, json_build_array('routine', proname, max(reach), concat(
    max(CASE WHEN r.oid >= 16384 AND pronargs > 0 AND
      EXISTS (SELECT FROM pg_type WHERE oid = proargtypes[0] AND typtype IN ('c', 'p')) THEN 'r' END),
    max(CASE WHEN prokind = 'a' THEN 'a' END), max(CASE WHEN proretset THEN 's' END),
    max(CASE WHEN r.oid < 16384 AND proname ~ ${DRIFTS} THEN 'd' END),
    max(CASE WHEN r.oid < 16384 AND proname ~ ${HAS_EFFECT} THEN 'e' END)))
  FROM routines r WHERE pronamespace IN (SELECT id FROM stale) GROUP BY pronamespace, proname
  UNION ALL SELECT oprnamespace, pronamespace, json_build_array('routine', oprname, max(reach), '')
  FROM pg_operator JOIN routines r ON r.oid = oprcode WHERE oprnamespace IN (SELECT id FROM stale)
  GROUP BY oprnamespace, pronamespace, oprname
)`

/** The settings last for this query alone. Compiling it would take longer than running it. */
const limited = (ms: number, query: string) =>
  `SET LOCAL jit = off; SET LOCAL statement_timeout = ${Math.ceil(ms)}; ${query}`

export const nameQuery = (ms: number) => limited(ms, `SELECT ${NAME}`)

/** Hex needs no quoting, whatever the names and the settings are. */
const json = (value: unknown) =>
  `convert_from(decode('${Buffer.from(JSON.stringify(value)).toString('hex')}', 'hex'), 'UTF8')::json`

/** Reads the schemas that are new or have changed, and those that name one of them. */
export function catalogQuery(known: KnownSchemas, ms: number): string {
  const versions = Object.fromEntries(Array.from(known, ([name, { version }]) => [name, version]))
  const mentions = [...known].flatMap(([name, { part }]) =>
    part.mentions.map((other) => [name, other]),
  )
  return limited(
    ms,
    `WITH versions AS (
  SELECT n.oid AS id, nspname::text AS name, count(change) || '.' || coalesce(sum(change::text::int8), 0) AS version
  FROM pg_namespace n LEFT JOIN (${CHANGES}) changes (schema, change) ON schema = n.oid
  WHERE nspname !~ '^pg_(temp_|toast)' GROUP BY 1, 2
), changed AS (
  SELECT coalesce(name, key) AS name, version FROM versions FULL JOIN json_each_text(${json(versions)}) ON key = name
  WHERE version IS DISTINCT FROM value
), stale AS (
  SELECT * FROM versions WHERE name IN (SELECT name FROM changed UNION
    SELECT pair ->> 0 FROM json_array_elements(${json(mentions)}) pair WHERE pair ->> 1 IN (SELECT name FROM changed))
), ${FACTS}, schemas AS (
  SELECT stale.name, coalesce(string_agg(DISTINCT fact::text, ','), '') AS facts,
    array_remove(array_agg(DISTINCT nullif(others.name, stale.name)), NULL) AS mentions
  FROM stale LEFT JOIN facts ON schema = stale.id LEFT JOIN versions others ON others.id = other GROUP BY 1
)
SELECT json_build_array(${NAME},
  (SELECT json_object_agg(name, version) FROM (SELECT name, version FROM changed UNION SELECT name, version FROM stale) read),
  CASE WHEN EXISTS (SELECT FROM stale) THEN (SELECT json_agg(part) FROM (
    SELECT json_build_array(json_agg(name), mentions, encode(sha256(convert_to(facts, 'UTF8')), 'hex'), ('[' || facts || ']')::json) AS part
    FROM schemas GROUP BY facts, mentions) parts) END)::text`,
  )
}

type RawColumn = [
  name: string,
  type: string,
  isNotNull: boolean,
  hasDefault: boolean,
  generated: string,
]

type RawFact =
  | ['relation', name: string, kind: string, hasRowSecurity: boolean, columns: RawColumn[] | null]
  | ['index', name: string, kind: Index['kind'], columns: string[] | null]
  | ['parent', name: string, parent: string, isPartition: boolean]
  | [
      'uses',
      name: string,
      through: 'view' | 'policy' | 'default',
      table: string | null,
      call: string | null,
    ]
  | ['type', name: string, call: string]
  | ['rule', name: string]
  | [
      'trigger',
      name: string,
      trigger: string,
      call: string,
      bits: number,
      body: string | null,
      column: string | null,
    ]
  | [
      'reference',
      name: string,
      parent: string,
      onDelete: string,
      onUpdate: string,
      to: string[],
      from: string[],
      isValid: boolean,
    ]
  | ['routine', name: string, reach: Reach, flags: string]

// The bits of pg_trigger.tgtype.
const [ROW, BEFORE, INSTEAD] = [1, 2, 64]
const EVENT_BITS = { insert: 4, delete: 8, update: 16, truncate: 32 } as const
// The actions of pg_constraint that change rows.
const ACTIONS: Readonly<Record<string, Action | undefined>> = {
  c: 'cascade',
  n: 'set null',
  d: 'set default',
}

const columnOf = ([name, type, isNotNull, hasDefault, generated]: RawColumn): Column => ({
  name,
  type: KEY_TYPES[type],
  isNullable: !isNotNull,
  hasDefault,
  generated: generated === '' ? undefined : generated === 'v' ? 'virtual' : 'stored',
})

function factOf(raw: RawFact): Fact {
  const name = raw[1]
  switch (raw[0]) {
    case 'relation': {
      const [kind, , type, hasRowSecurity, columns] = raw
      return {
        kind,
        name,
        isView: type === 'v',
        isSequence: type === 'S',
        hasRowSecurity,
        columns: columns?.map(columnOf),
      }
    }
    case 'index':
      return { kind: raw[0], name, index: { kind: raw[2], columns: raw[3] ?? [] } }
    case 'parent':
      return { kind: raw[0], name, parent: raw[2], isPartition: raw[3] }
    case 'uses':
      return { kind: raw[0], name, through: raw[2], table: raw[3], call: raw[4] }
    case 'type':
      return { kind: raw[0], name, call: raw[2] }
    case 'rule':
      return { kind: raw[0], name }
    case 'trigger': {
      const [kind, , own, call, bits, body, column] = raw
      const on = (Object.keys(EVENT_BITS) as Change[]).filter((one) => bits & EVENT_BITS[one])
      const followsRow = (bits & (ROW | BEFORE | INSTEAD)) === ROW
      // A trigger's argument ends with a zero byte.
      const stamped = column ? [Buffer.from(column.slice(0, -2), 'hex').toString()] : undefined
      return {
        kind,
        name,
        trigger: { name: own, call, on, followsRow, sets: body ? columnsSetIn(body) : stamped },
      }
    }
    case 'reference': {
      const [kind, child, parent, onDelete, onUpdate, to, from, isValid] = raw
      return {
        kind,
        name,
        reference: {
          parent,
          child,
          to,
          from,
          onDelete: ACTIONS[onDelete],
          onUpdate: ACTIONS[onUpdate],
          isValid,
        },
      }
    }
    case 'routine': {
      const [kind, , reach, flags] = raw
      const has = (flag: string) => flags.includes(flag)
      const routine = {
        reach,
        takesRow: has('r'),
        isAggregate: has('a'),
        returnsSet: has('s'),
        drifts: has('d'),
        hasEffect: has('e'),
      }
      return { kind, name, routine }
    }
  }
}

export function newsIn(answer: string): News {
  type RawPart = [schemas: string[], mentions: string[], id: string, facts: RawFact[]]
  const [database, versions, parts] = JSON.parse(answer) as [
    string,
    News['versions'] | null,
    RawPart[] | null,
  ]
  return {
    database,
    versions: versions ?? {},
    parts: (parts ?? []).map(([schemas, mentions, id, facts]) => ({
      schemas,
      mentions,
      id,
      facts: facts.map(factOf),
    })),
  }
}

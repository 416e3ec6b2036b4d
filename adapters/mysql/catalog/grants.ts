// The catalog leaves out a trigger, or its body, unless the role has the TRIGGER privilege on its table.

const NAME = String.raw`\*|\x60(?:[^\x60]|\x60\x60)*\x60|"(?:[^"]|"")*"|[\w$\\%]+`
const LINE = new RegExp(String.raw`^(GRANT|REVOKE) (.+?) ON (${NAME})\.(${NAME}) (?:TO|FROM) `)

const unquoted = (name: string) =>
  /^[`"]/.test(name) ? name.slice(1, -1).replace(/([`"])\1/g, '$1') : name

/** A grant on a schema may have the wildcards of LIKE. */
function isLike(pattern: string, schema: string): boolean {
  const source = pattern.replace(/\\?[^]/g, (one) =>
    one === '%' ? '.*' : one === '_' ? '.' : one.slice(-1).replace(/\W/, '\\$&'),
  )
  return new RegExp(`^${source}$`).test(schema)
}

/** Takes the lines of SHOW GRANTS, which include the active roles, and tells whose triggers are seen. */
export function triggersSeenUnder(
  lines: readonly string[],
): (schema: string, table: string) => boolean {
  const grants = lines.flatMap((line) => {
    const [, verb, privileges = '', schema = '', table = ''] = LINE.exec(line) ?? []
    if (!/(?:^|, )(?:ALL PRIVILEGES|TRIGGER)(?:,|$)/.test(privileges)) return []
    return [{ isGiven: verb === 'GRANT', schema: unquoted(schema), table: unquoted(table) }]
  })
  return (schema, table) => {
    const own = grants.filter((one) =>
      one.table === '*'
        ? one.schema === '*' || isLike(one.schema, schema)
        : one.schema === schema && one.table === table,
    )
    return own.length > 0 && own.every(({ isGiven }) => isGiven)
  }
}

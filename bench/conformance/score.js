import suites from 'http-cache-tests/tests/index.mjs'

export { suites }

const tests = new Map(suites.flatMap(({ tests }) => tests.map((test) => [test.id, test])))

/** Why a test does not count, or undefined if it and all that it depends on passed. */
function faultOf(id, results) {
  const needed = tests.get(id).depends_on?.find((other) => faultOf(other, results))
  if (needed) return `it depends on ${needed}`
  return results[id] === true ? undefined : (results[id]?.[1] ?? 'it did not run')
}

export function score(results, kind) {
  const own = [...tests.values()].filter(
    (test) => (test.kind ?? 'required') === kind && !test.browser_only,
  )
  const failed = own.map(({ id }) => [id, faultOf(id, results)]).filter(([, fault]) => fault)
  return { total: own.length, passed: own.length - failed.length, failed }
}

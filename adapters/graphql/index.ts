import { callback, fields, invalid, isRecord } from '../../src/options/check.js'
import type { RuleOptions } from '../../src/rules/options.js'
import { GraphqlClassifier } from './classifier.js'
import { isErrorFree } from './results.js'

export interface GraphqlRuleOptions<Request, Response> extends Omit<
  RuleOptions<Request, Response>,
  'safe' | 'query'
> {
  /**
   * Gives the text of a persisted document by its id or hash, if the server has a list of them.
   * Automatic persisted queries need nothing here. It must be synchronous. Default: none.
   */
  persisted?: (id: string) => string | null | undefined
}

const ENDPOINT = 'graphql'

const checkOwn = fields({
  persisted: callback('(id) => documents[id]'),
  storeIf: callback('(req, res, body) => true'),
})

/**
 * A rule for a GraphQL endpoint. Queries are cached, by GET or by POST, unless their result has
 * `errors`. Mutations are writes, which by default invalidate every query.
 *
 * @example
 * httpCache({ routes: { '/graphql/*': graphqlRule({ ttl: '1m' }) } })
 */
export function graphqlRule<Request, Response>(
  options: GraphqlRuleOptions<Request, Response> = {},
): RuleOptions<Request, Response> {
  const given: unknown = options
  if (!isRecord(given))
    throw invalid('the options of graphqlRule()', options, "Use a rule such as { ttl: '1m' }.")
  const { persisted, storeIf, vary = [], ...rest } = options
  checkOwn({ persisted, storeIf }, 'graphqlRule()')
  const isStorable = (request: Request, response: Response, body: Buffer) =>
    isErrorFree(body) && (storeIf ? storeIf(request, response, body) : true)
  // Rules are compared by the source of their functions, so the user's has to show in this one's.
  isStorable.toString = () => `graphql ${String(storeIf)}`
  return {
    ...rest,
    // A path would not do, since an endpoint may answer at several.
    ...(rest.autoInvalidate !== false && {
      tags: [ENDPOINT, rest.tags ?? []].flat(),
      invalidates: [ENDPOINT, rest.invalidates ?? []].flat(),
    }),
    safe: new GraphqlClassifier(persisted),
    // The operation is in the query of a GET, so no list of the mount's may drop it.
    query: true,
    // Servers choose the media type by this, from a copy of the headers that cannot be watched.
    vary: ['Accept'].concat(vary),
    storeIf: isStorable,
  }
}

import { splitTarget } from '../../http/target.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { BASE_RULE, type Rule } from '../../rules/rule.js'
import { type Params, Template } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'
import { Passed, stateOf } from '../request-state.js'
import type { RequestContext } from './context.js'

// In Express a route's rule is a mount of its own, so it learns here what the outer mount asked for.

/** Call this when a request goes on past a mount, in case a mount further in stores its response. */
export function notePassed(mount: Mount, exchange: Exchange, rule: Rule, params: Params): void {
  if (rule.vary.length === 0 && rule.tags.length === 0) return
  const state = stateOf(exchange.incoming)
  state.passed = new Passed(mount, exchange, rule, params, state.passed)
}

function outerRules({ exchange, rule, state }: RequestContext, field: 'vary' | 'tags') {
  const optsOut = rule[field].length === 0 && rule[field] !== BASE_RULE[field]
  let outer: Passed[] | undefined
  for (let one = optsOut ? undefined : state.passed; one; one = one.earlier)
    if (one.exchange !== exchange) (outer ??= []).unshift(one)
  return outer
}

export function outerVary(ctx: RequestContext): readonly string[] {
  const outer = outerRules(ctx, 'vary')
  return outer?.reduce((names, { rule }) => joinNames(names, rule.vary), NO_NAMES) ?? NO_NAMES
}

/** The tags that the outer mounts give this request, or undefined if a function of theirs failed. */
export function outerTags(ctx: RequestContext): readonly string[] | undefined {
  const outer = outerRules(ctx, 'tags')
  if (!outer) return NO_NAMES
  const tags: string[] = []
  for (const { mount, exchange, rule, params } of outer) {
    const { query } = splitTarget(exchange.url)
    const templateVars = {
      params,
      query,
      headers: ctx.headers,
      user: ctx.templateVars.user,
    }
    for (const source of rule.tags) {
      if (source instanceof Template) {
        if (templateVars.user !== undefined || source.names('user').length === 0)
          tags.push(source.render(templateVars))
        continue
      }
      const given = mount.tagsFrom(source, exchange, params)
      if (!given) return undefined
      tags.push(...given)
    }
  }
  return tags
}

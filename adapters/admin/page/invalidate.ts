import { amend, choiceIn } from './address.js'
import { confirmAndInvalidate } from './confirm.js'
import { form, h, panel, select } from './dom.js'
import { outcome } from './outcome.js'
import type { View } from './view.js'

const KINDS = { tags: 'Tag', paths: 'Path', keys: 'Key', pattern: 'Pattern' }

const EXAMPLES: Record<string, string> = {
  tags: 'product:7',
  paths: '/products/7',
  keys: 'user:7',
  pattern: '/products/*',
}

export function invalidateView(): View {
  const input = h('input', { ariaLabel: 'What to invalidate', required: true, pattern: '.*\\S.*' })
  const suggest = () => (input.placeholder = EXAMPLES[kind.value] ?? '')
  const kind = select('By', KINDS, suggest)
  const soft = h('input', { type: 'checkbox' })
  const submit = () => {
    const text = input.value.trim()
    const targets = { [kind.value]: kind.value === 'pattern' ? text : [text] }
    return confirmAndInvalidate({ targets, soft: soft.checked })
  }
  const controls = form(
    submit,
    kind,
    input,
    h('label', '', soft, 'Only mark stale'),
    h('button', 'primary', 'Invalidate'),
  )
  controls.oninput = () => {
    // The last result would be taken for that of what is being typed.
    outcome.clear()
    amend('invalidate', { by: kind.value, q: input.value, soft: soft.checked })
  }
  const clear = () => void confirmAndInvalidate({})
  const element = h(
    'div',
    'stack',
    panel(
      'Invalidate',
      h(
        'p',
        'hint',
        'A tag or a key is matched exactly. A path covers all its hosts, queries, users and variants. In a pattern, * stands for any run of characters.',
      ),
      controls,
    ),
    panel(
      'Everything',
      h('p', 'hint', 'Every handler runs again, once for each entry.'),
      h('button', { className: 'danger', onclick: clear }, 'Clear the cache'),
    ),
  )
  return {
    element,
    // An address only fills the form in. It never invalidates, because anyone can send a link.
    open(state) {
      kind.value = choiceIn(state.by, KINDS)
      input.value = state.q ?? ''
      soft.checked = state.soft === '1'
      suggest()
    },
  }
}

import { confirmAndInvalidate } from './confirm.js'
import { form, h, panel, select } from './dom.js'
import { show, type View } from './view.js'

const EXAMPLES: Record<string, string> = {
  tags: 'product:7',
  paths: '/products/7',
  keys: 'user:7',
  pattern: '/products/*',
}

export function invalidateView(): View {
  const outcome = h('div', '')
  const input = h('input', {
    ariaLabel: 'What to invalidate',
    placeholder: 'product:7',
    required: true,
  })
  const kind = select('By', { tags: 'Tag', paths: 'Path', keys: 'Key', pattern: 'Pattern' }, () => {
    input.placeholder = EXAMPLES[kind.value] ?? ''
  })
  const soft = h('input', { type: 'checkbox' })
  const submit = () => {
    const text = input.value.trim()
    const targets = { [kind.value]: kind.value === 'pattern' ? text : [text] }
    return show(outcome, () => confirmAndInvalidate({ targets, soft: soft.checked }))
  }
  const clear = () => void show(outcome, () => confirmAndInvalidate({}))
  const element = h(
    'div',
    'stack',
    outcome,
    panel(
      'Invalidate',
      h(
        'p',
        'hint',
        'A path covers all its hosts, queries, users and variants. In a pattern, * stands for any run of characters.',
      ),
      form(
        submit,
        kind,
        input,
        h('label', '', soft, 'Only mark stale'),
        h('button', 'primary', 'Invalidate'),
      ),
    ),
    panel(
      'Everything',
      h('p', 'hint', 'Every handler runs again, once for each entry.'),
      h('button', { className: 'danger', onclick: clear }, 'Clear the cache'),
    ),
  )
  return { element }
}

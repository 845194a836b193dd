/* Calls one function of the kernels in a process of its own, which may be emulated or sanitised.
 *
 * Input: the count of arguments, then for each a length and so many bytes, or -1 and a number, all as int64.
 * Output: the result, then each array as the call left it.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST = 12 };
typedef int64_t Word; /* On both processors every argument has a slot of this size. */
typedef int Function(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word);

static Word read_word(void) {
    Word word;
    if (fread(&word, sizeof word, 1, stdin) != 1) exit(2);
    return word;
}

int main(int argc, char **argv) {
    Function *function = argc == 2 ? (Function *)dlsym(RTLD_DEFAULT, argv[1]) : NULL;
    Word a[MOST] = {0}, lengths[MOST], count = read_word();
    if (!function || count > MOST) return 2;
    for (int i = 0; i < count; i++) {
        lengths[i] = read_word();
        a[i] = lengths[i] < 0 ? read_word() : (Word)malloc((size_t)lengths[i]);
        if (lengths[i] > 0 && fread((void *)a[i], (size_t)lengths[i], 1, stdin) != 1) return 2;
    }
    const Word result = function(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11]);
    fwrite(&result, sizeof result, 1, stdout);
    for (int i = 0; i < count; i++)
        if (lengths[i] > 0) fwrite((void *)a[i], (size_t)lengths[i], 1, stdout);
    return 0;
}

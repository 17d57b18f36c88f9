#include "kernels.h"

void add_at(double *sums, const PetscInt *places, const double *values, int64_t count) {
    EACH(k, count) if (places[k] >= 0) sums[places[k]] += values[k];
}

// Sort entries by their columns, in a stable way. `work` has room for half of them.
static void sort(PetscInt *order, int64_t count, const PetscInt *columns, PetscInt *work) {
    if (count > 40) {  // the row of a large flat region
        int64_t half = count / 2, i = 0, j = half, k = 0;
        sort(order, half, columns, work);
        sort(order + half, count - half, columns, work);
        memcpy(work, order, half * sizeof *order);
        while (i < half)
            order[k++] = j < count && columns[order[j]] < columns[work[i]] ? order[j++] : work[i++];
        return;
    }
    for (int64_t i = 1; i < count; i++) {
        PetscInt k = order[i];
        int64_t j = i;
        for (; j > 0 && columns[order[j - 1]] > columns[k]; j--) order[j] = order[j - 1];
        order[j] = k;
    }
}

// Compressed rows for the `count` rows from `first`, as `pointers` and the start of `order`; and
// each entry's place, or -1.
Status compress(const PetscInt *rows, const PetscInt *columns, int64_t entries, int64_t first,
                int64_t count, PetscInt *pointers, PetscInt *order, PetscInt *places) {
    SCRATCH(int64_t, ends, count + 1);
    SCRATCH(PetscInt, work, entries / 2);
    EACH(k, entries) {
        places[k] = rows[k] >= first && rows[k] < first + count && columns[k] >= 0 ? 0 : -1;
        if (places[k] == 0) ends[rows[k] - first + 1]++;
    }
    EACH(row, count) ends[row + 1] += ends[row];
    EACH(k, entries) if (places[k] == 0) order[ends[rows[k] - first]++] = k;

    int64_t stored = 0, begin = 0;
    pointers[0] = 0;
    EACH(row, count) {
        sort(order + begin, ends[row] - begin, columns, work);
        for (PetscInt previous = -1; begin < ends[row]; begin++) {
            PetscInt k = order[begin];  // the entries up to here are no longer needed
            if (columns[k] != previous) previous = order[stored++] = columns[k];
            places[k] = stored - 1;
        }
        pointers[row + 1] = stored;
    }
    return DONE;
}

// Give each row and column its new number, and leave out the negative ones. What falls on the
// diagonal is added up for each old row; the other entries are listed, and their count is returned.
int64_t renumber(const PetscInt *pointers, const PetscInt *columns, const double *values,
                 int64_t count, const PetscInt *numbers, double *diagonal, PetscInt *new_rows,
                 PetscInt *new_columns, double *new_values) {
    int64_t listed = 0;
    EACH(row, count) if (numbers[row] >= 0) {
        for (int64_t k = pointers[row]; k < pointers[row + 1]; k++) {
            PetscInt column = numbers[columns[k]];
            if (column == numbers[row]) diagonal[row] += values[k];
            else if (column >= 0) {
                new_rows[listed] = numbers[row];
                new_columns[listed] = column;
                new_values[listed++] = values[k];
            }
        }
    }
    return listed;
}
